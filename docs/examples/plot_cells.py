"""
Gene programmes in single cells
===============================

A single-cell study is one table of cells by genes, with a column that says which sample each cell
is from. The samples share their genes but not their cells, which is what PARAFAC2 models. Here
three programmes are planted in simulated counts: treatment raises one and lowers another.
"""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.sparse

import tensorly_paratuck as tlp

markers = {
    "interferon": ["ISG15", "IFIT1", "IFIT3", "MX1", "OAS1", "IFI6", "RSAD2", "IRF7"],
    "cell cycle": ["MKI67", "TOP2A", "CDK1", "CCNB1", "UBE2C", "BIRC5", "CENPF", "TPX2"],
    "stress": ["FOS", "JUN", "EGR1", "ATF3", "HSPA1A", "HSPA1B", "DNAJB1", "DUSP1"],
}
genes = [gene for own in markers.values() for gene in own] + [f"gene{j}" for j in range(176)]
loadings = np.array([np.isin(genes, own) for own in markers.values()], float)

rng = np.random.default_rng(0)
samples = [f"{group} {donor}" for group in ("control", "treated") for donor in range(1, 7)]
typical = np.repeat([[0.4, 1.2, 1], [1.6, 0.5, 1]], 6, axis=0)
planted = pd.DataFrame(typical * rng.lognormal(0, 0.25, (12, 3)), samples, list(markers))

sample = rng.choice(samples, 6000)
activity = planted.loc[sample].to_numpy() * rng.exponential(size=(6000, 3))
counts = rng.poisson(0.1 + 4 * activity @ loadings)
adata = anndata.AnnData(
    scipy.sparse.csr_matrix(counts, dtype="float32"),
    obs=pd.DataFrame({"sample": pd.Categorical(sample)}, [f"cell{i}" for i in range(6000)]),
    var=pd.DataFrame(index=genes),
)

# %%
# ``by`` splits the cells into samples. The counts stay sparse, and the samples' weights and the
# genes' loadings are kept non-negative. Real counts would first be normalised for depth.

model = tlp.parafac2(adata, rank=3, by="sample", nn_modes=[0, 2])
print(model.report)
figure = tlp.plot.loadings(model)

# %%
# Name each component after the markers that hold most of its loadings. A then says how strongly
# each programme is expressed in each sample. A weight also grows with the square root of the
# sample's number of cells, so divide by that before comparing samples.

frames = model.to_frames()
shares = pd.DataFrame({name: (frames["C"].loc[own] ** 2).sum() for name, own in markers.items()})
names = shares.idxmax(axis="columns")
programmes = frames["A"].rename(columns=names).rename_axis(columns="programme")
programmes = programmes.div(adata.obs["sample"].value_counts() ** 0.5, axis="index")
agreement = programmes.corrwith(planted)
print(agreement.round(3))

figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
programmes.plot.bar(ax=axes, ylabel="weight", rot=45)

# %%
# ``annotate`` puts the cells' embedding in ``obsm``, in the table's own order, where tools for
# neighbours and clusters look for one.

tlp.annotate(adata, model, by="sample")
print(adata)
