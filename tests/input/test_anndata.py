"""``layer`` and ``mask_var``."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from tensorly_paratuck._formats.labels import Labels
from tensorly_paratuck._input.reading import opened_as_new
from tensorly_paratuck._input.stack import RAGGED

from .samples import COLUMNS, SLICES, TABLES, assert_slices, read

KEPT = np.arange(9) % 3 > 0
RUN = np.repeat(range(len(SLICES)), list(map(len, SLICES)))
SELECTED = [X[:, KEPT] for X in SLICES]


def cells(form=np.array):
    X = np.vstack(SLICES)
    var = pd.DataFrame({"variable": KEPT}, COLUMNS)
    return anndata.AnnData(form(2 * X), {"run": RUN}, var, layers={"counts": form(X)})


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_a_layer_and_some_variables_are_read(form):
    adata = cells(form)
    for mask_var in ("variable", KEPT, list(KEPT), adata.var["variable"][::-1]):
        stack = read(adata, by="run", layer="counts", mask_var=mask_var)
        assert_slices(stack, SELECTED)
        assert stack.labels.columns == list("bcefhi")
        assert stack.storage == (None if form is np.array else "sparse")


def test_a_mask_may_cover_all_the_variables_or_only_the_selected_ones():
    seen = np.vstack(SLICES) > 0.2
    for mask in (seen, seen[:, KEPT], pd.DataFrame(seen, columns=COLUMNS).iloc[:, ::-1]):
        stack = read(cells(), by="run", mask_var="variable", mask=mask)
        assert_slices(stack.mask, [X > 0.2 for X in SELECTED])


def test_a_selection_applies_to_each_anndata_of_a_list_and_to_a_single_new_one():
    samples = [cells()[k == RUN] for k in range(len(SLICES))]
    options = {"layer": "counts", "mask_var": "variable"}
    assert_slices(read(samples, **options), SELECTED)
    with opened_as_new(samples[0], RAGGED, None, None, Labels(), **options) as stack:
        assert_slices(stack, SELECTED[:1])


def test_raw_a_missing_x_and_a_backed_file(tmp_path):
    adata = cells()
    doubled = [2 * X for X in SELECTED]
    adata.raw = adata
    assert_slices(read(adata.raw, by=RUN, mask_var="variable"), doubled)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert_slices(read(backed, by="run", mask_var="variable"), doubled)
    backed.file.close()
    adata.X = None
    assert_slices(read(adata, by="run", layer="counts"), SLICES)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (cells(), {"by": "run", "layer": "count"}, r"one of \['counts'\]"),
        (cells(), {"by": "run", "mask_var": "varied"}, r"one of \['variable'\]"),
        (cells(), {"by": "run", "mask_var": [0, 1] * 4 + [1]}, "True or False"),
        (cells(), {"by": "run", "mask_var": KEPT[1:]}, "each of the 9"),
        (cells(), {"by": "run", "mask_var": KEPT & False}, "at least one"),
        (TABLES, {"layer": "counts"}, "type DataFrame, but layer and mask_var"),
        (np.vstack(SLICES), {"by": RUN, "mask_var": KEPT}, "select from an AnnData"),
        (np.ones((3, 4, 9)), {"mask_var": KEPT}, "select from an AnnData"),
        (SLICES[0], {}, r"a list of one, \[X\]"),
    ],
)
def test_a_wrong_selection_is_refused(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(data, **options)
