"""A PARAFAC2 model written back to the AnnData that it describes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._formats.labels import labels_of
from .._input.arrays import is_a
from .._input.labels import (
    AxisLabels,
    Permutation,
    anndata_labels,
    is_meaningful,
    order_of,
    picked,
    same,
)
from .._input.tables import By, Grouping, grouping_of

if TYPE_CHECKING:
    from anndata import AnnData

REMEDY = "Annotate the table that was fitted, or first project this one with the same by."


def annotate(adata: "AnnData", model: Parafac2Tensor, by: By, key: str = "parafac2") -> None:
    """Write a PARAFAC2 model to an AnnData, in place, in a form that h5ad can store.

    Rows, columns and slices are matched by their labels. If any do not match, nothing is written.

    ======================  ======================================================================
    ``obsm["X_" + key]``    Each row's profiles times its slice's weights, in the table's order
    ``varm[key]``           C, so that ``obsm["X_" + key] @ varm[key].T`` is the fitted X
    ``uns[key]``            ``A``, with a row for each of ``slices``, and ``B`` and ``weights``;
                            ``by`` if it has a name; the fit's ``relative_error`` and
                            ``converged``; and the ``means`` that ``center=True`` subtracted
    ======================  ======================================================================

    Parameters
    ----------
    adata : AnnData
        A view becomes a copy, as with any write to one. A backed file is not written to.
    model : Parafac2Tensor
        From :func:`parafac2` or :func:`project`, on any backend.
    by : column name or array
        The column of ``obs`` that splits the rows into the model's slices, or a key for each row.
    key : str
        Earlier entries under this name are replaced.
    """
    _check_arguments(adata, model, by, key)
    labels, grouping = labels_of(model), grouping_of(adata, by)
    weights = xp.to_numpy(model.weights)
    A, B, C = map(xp.to_numpy, model.factors)
    _check_count(len(A), len(grouping.keys), "slices")
    _check_count(len(C), adata.n_vars, "columns")
    slices = _order(labels.slices, grouping.keys, "the slices") or list(range(len(A)))
    columns = _order(labels.columns, anndata_labels(adata.var_names), "the columns")
    columns = columns or list(range(len(C)))

    embedding = _embedding(model, A * weights, grouping, slices)
    rest = {"A": A[slices], "B": B.copy(), "weights": weights.copy()}
    rest["slices"] = _storable(grouping.keys)
    if (means := getattr(model, "means", None)) is not None:
        rest["means"] = xp.to_numpy(means)[columns]

    adata.obsm[f"X_{key}"] = embedding
    adata.varm[key] = C[columns]
    adata.uns[key] = rest | _description(model, grouping)


def _check_arguments(adata: Any, model: Any, by: By, key: Any) -> None:
    if not is_a(adata, "anndata", "AnnData"):
        raise TypeError(
            f"annotate writes to an AnnData, not a {type(adata).__name__}. For tables, use the "
            "model's to_frames()."
        )
    if not isinstance(model, Parafac2Tensor):
        raise TypeError(f"annotate needs a PARAFAC2 model, not a {type(model).__name__}.")
    if by is None:
        raise TypeError("by must name a column of obs, or hold a key for each row.")
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key must be a name without a slash, not {key!r}.")
    if adata.isbacked and adata.is_view:
        raise ValueError("A view of a backed AnnData cannot be written to. Call to_memory() first.")


def _check_count(fitted: int, found: int, what: str) -> None:
    if fitted != found:
        raise ValueError(f"The model has {fitted} {what}, but the AnnData has {found}. {REMEDY}")


def _order(fitted: AxisLabels, found: AxisLabels, what: str) -> Permutation:
    """Where each of the table's labels stands in the model. Position is no guess to write down."""
    labelled = is_meaningful(fitted) and is_meaningful(found)
    if labelled and not same(fitted or [], found or []):
        raise ValueError(f"The labels of {what} are not the model's. {REMEDY}")
    return order_of(fitted, found, what)


def _embedding(model: Any, A: np.ndarray, grouping: Grouping, slices: list[int]) -> np.ndarray:
    """Rows × components. ``slices`` has the model's slice for each of the table's."""
    profiles = getattr(model, "profiles", None) or [P @ model.factors[1] for P in model.projections]
    fitted_rows = labels_of(model).rows or [None] * len(A)
    embedding = np.empty((grouping.shape[0], A.shape[1]), A.dtype)
    for key, rows, k in zip(grouping.keys, grouping.rows, slices, strict=True):
        _check_count(len(profiles[k]), len(rows), f"rows in slice {key!r}")
        fitted, found = fitted_rows[k], picked(grouping.row_labels, rows.tolist())
        if fitted and isinstance(fitted[0], int):  # a pandas index, which AnnData makes text
            fitted = list(map(str, fitted))
        if fitted and _are_numbers(fitted) != _are_numbers(found):  # positions, and real names
            fitted = None
        order = _order(fitted, found, f"the rows of slice {key!r}")
        values = xp.to_numpy(profiles[k]) * A[k]
        embedding[rows] = values if order is None else values[order]
    return embedding


def _are_numbers(labels: list[Any]) -> bool:
    return all(str(label).isdigit() for label in labels)


def _storable(keys: list[Any]) -> np.ndarray:
    """h5ad stores numbers and text, so any other keys become text."""
    if all(isinstance(key, int | float) for key in keys):
        return np.array(keys)
    return np.array(list(map(str, keys)), object)


def _description(model: Any, grouping: Grouping) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if grouping.name is not None:
        several = isinstance(grouping.name, tuple)
        found["by"] = list(map(str, grouping.name)) if several else str(grouping.name)
    if (report := getattr(model, "report", None)) is not None:
        found["relative_error"] = report.relative_error
        found["converged"] = report.converged
    return found
