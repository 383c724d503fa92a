"""A model written back to an AnnData."""

import copy
import dataclasses
import functools

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_paratuck as tlp

from ..cases import parafac2_slices

SLICES = parafac2_slices(rank=2, heights=(6, 9, 5) * 3)[0]
SAMPLE = np.repeat(list("abcdefghi"), [6, 9, 5] * 3)
RNG = np.random.default_rng(0)


def cells(form=np.array):
    obs = pd.DataFrame({"sample": pd.Categorical(SAMPLE)}, [f"c{i}" for i in range(len(SAMPLE))])
    return anndata.AnnData(form(np.vstack(SLICES)), obs, pd.DataFrame(index=list("rstuvwxyz")))


@functools.cache
def fitted():
    return tlp.parafac2(cells(), 2, by="sample", normalize_factors=True)


def assert_rebuilds(adata, X, key="parafac2"):
    rebuilt = adata.obsm[f"X_{key}"] @ adata.varm[key].T + adata.uns[key].get("means", 0)
    np.testing.assert_allclose(rebuilt, X, atol=1e-6)


def test_the_annotation_rebuilds_the_table_in_any_order_and_survives_a_file(tmp_path):
    adata = cells()[RNG.permutation(len(SAMPLE)), RNG.permutation(9)].copy()
    adata.obs["sample"] = adata.obs["sample"].cat.reorder_categories(list("ihgfedcba"))
    tlp.annotate(adata, fitted(), "sample", key="fit")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert_rebuilds(adata, adata.X, "fit")
    rest = adata.uns["fit"]
    np.testing.assert_allclose(
        rest["A"] * rest["weights"], fitted().to_frames()["A"].loc[rest["slices"]]
    )
    assert (rest["by"], rest["converged"]) == ("sample", True)


def test_models_without_labels_and_of_any_backend(backend):
    weights, factors, projections = fitted()
    model = tlp.FittedParafac2Tensor(backend(weights), backend(factors), backend(projections), None)
    for own in (model, Parafac2Tensor((weights, factors, projections))):
        adata = anndata.AnnData(np.vstack(SLICES))
        tlp.annotate(adata, own, by=SAMPLE)
        assert_rebuilds(adata, adata.X)


def test_a_model_of_a_pandas_table_with_times_as_keys(tmp_path):
    adata = cells()
    days = pd.Timestamp("2024") + pd.to_timedelta(adata.obs["sample"].cat.codes.to_numpy(), "D")
    model = tlp.parafac2(adata.to_df().reset_index(drop=True), 2, by=days)
    tlp.annotate(adata, model, days)
    assert_rebuilds(adata, adata.X)
    adata.write_h5ad(tmp_path / "cells.h5ad")


def test_centred_sparse_data_keeps_its_means():
    adata = cells(scipy.sparse.csr_matrix)
    model = tlp.parafac2(adata, 1, by="sample", center=True)
    adata = adata[:, ::-1].copy()
    tlp.annotate(adata, model, "sample")
    assert scipy.sparse.issparse(adata.X)
    np.testing.assert_allclose(adata.uns["parafac2"]["means"], adata.X.toarray().mean(0))


def test_a_view_and_a_backed_file(tmp_path):
    whole = cells()
    view = whole[::-1]
    with pytest.warns(anndata.ImplicitModificationWarning):
        tlp.annotate(view, fitted(), "sample")
    assert_rebuilds(view, whole.X[::-1])
    assert not whole.obsm
    whole.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    tlp.annotate(backed, fitted(), "sample")
    assert_rebuilds(backed, whole.X)
    with pytest.raises(ValueError, match="to_memory"):
        tlp.annotate(backed[::-1], fitted(), "sample")
    backed.file.close()


def test_the_verdict_is_stored_without_what_is_none(tmp_path):
    adata = cells()
    for replicated, agreement in [(False, 0.5), (None, None)]:
        model = copy.copy(fitted())
        model.report = dataclasses.replace(model.report, replicated=replicated, agreement=agreement)
        tlp.annotate(adata, model, "sample")
        adata.write_h5ad(tmp_path / "cells.h5ad")
        stored = anndata.read_h5ad(tmp_path / "cells.h5ad").uns["parafac2"]
        assert (stored.get("replicated"), stored.get("agreement")) == (replicated, agreement)
        assert stored.get("stop_reason") == getattr(model.report, "stop_reason", None)


def test_variables_that_were_not_fitted_get_zeros():
    adata = cells()
    adata.layers["counts"] = adata.X
    adata.var["variable"] = kept = np.arange(9) % 3 > 0
    labelled = tlp.parafac2(adata[:, kept][:, ::-1], 2, by="sample")
    bare = tlp.parafac2(adata.X[:, kept], 2, by=SAMPLE)
    for model, options in [(labelled, {}), (bare, {"mask_var": "variable"})]:
        tlp.annotate(adata, model, "sample", layer="counts", **options)
        assert_rebuilds(adata, adata.X * kept)
        assert adata.uns["parafac2"]["mask_var"].tolist() == kept.tolist()
        assert adata.uns["parafac2"]["layer"] == "counts"
    with pytest.raises(ValueError, match="labels of the columns"):
        tlp.annotate(adata, labelled, "sample", mask_var=np.roll(kept, 1))
    with pytest.raises(ValueError, match="layer is 'count'"):
        tlp.annotate(adata, labelled, "sample", layer="count")


def test_default_variable_names_out_of_order_warn():
    adata = anndata.AnnData(np.vstack(SLICES))
    model = tlp.parafac2(adata, 2, by=SAMPLE)
    with pytest.warns(UserWarning, match="columns of the data are unnamed integers out of order"):
        tlp.annotate(adata[:, ::-1].copy(), model, SAMPLE)


def renamed(axis):
    adata = cells()
    setattr(adata, axis, "other " + getattr(adata, axis))
    return adata


@pytest.mark.parametrize(
    ("adata", "by", "message"),
    [
        (cells()[1:].copy(), "sample", "6 rows in slice 'a', but the AnnData has 5"),
        (cells()[6:].copy(), "sample", "9 slices"),
        (cells()[:, 1:].copy(), "sample", "9 columns"),
        (cells(), np.char.upper(SAMPLE), "labels of the slices"),
        (renamed("obs_names"), "sample", "labels of the rows in slice 'a'"),
        (renamed("var_names"), "sample", "labels of the columns"),
    ],
)
def test_another_table_is_refused_and_left_as_it_was(adata, by, message):
    with pytest.raises(ValueError, match=message):
        tlp.annotate(adata, fitted(), by)
    assert not any([adata.obsm, adata.varm, adata.uns])


def test_other_kinds_of_table_and_model_are_refused():
    with pytest.raises(TypeError, match="to_frames"):
        tlp.annotate(cells().to_df(), fitted(), SAMPLE)
    with pytest.raises(TypeError, match="needs a PARAFAC2 model"):
        tlp.annotate(cells(), tlp.random_dedicom((3, 3, 3), 2), "sample")
