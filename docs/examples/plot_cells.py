"""
Gene programmes in single cells
===============================

A single-cell study is one table of cells by genes, with a column that says which sample each cell
comes from. The samples have the same genes but different cells, so each sample is one PARAFAC2
slice. This example simulates counts from three gene programmes. Treatment raises the first
programme, lowers the second and leaves the third unchanged.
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
# ``by`` splits the cells into samples, and the counts stay sparse. ``nn_modes=[0, 2]`` keeps the
# samples' weights A and the genes' loadings C non-negative. With real data, first normalise the
# counts for sequencing depth. ``layer`` and ``mask_var`` then select the normalised layer and the
# highly variable genes, as they do in scanpy.

model = tlp.parafac2(adata, rank=3, by="sample", nn_modes=[0, 2])
print(model.report)
figure = tlp.plot.loadings(model)

# %%
# We name each component after the markers that have most of its loadings. Because this fit is not
# centred, A says how strongly each programme is expressed in each sample. A weight also grows with
# the square root of the number of cells in the sample, so we divide by that before comparing.
#
# .. warning::
#
#    With ``center=True``, a large weight means strong variation, not high expression. The weight
#    then measures how far the sample's cells lie from the mean of all cells, in either direction.
#    A sample in which a programme is switched off can have a large weight too. To compare levels
#    of expression in a centred fit, average the cells' embedding within each sample.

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
# ``annotate`` stores the cells' embedding in ``obsm``, where tools for finding neighbours and
# clusters expect it. The loadings go to ``varm``, and the weights and the report go to ``uns``.

tlp.annotate(adata, model, by="sample")
print(adata)
