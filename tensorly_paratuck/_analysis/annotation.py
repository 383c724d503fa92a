"""Writing a PARAFAC2 model back to the AnnData that it describes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._formats.labels import labels_of
from .._input.aligning import warn_of_shuffled_positions
from .._input.annotated import Selection
from .._input.arrays import is_a
from .._input.labels import (
    AxisLabels,
    anndata_labels,
    is_meaningful,
    order_of,
    picked,
    positions_of,
    same,
)
from .._input.tables import By, Grouping, grouping_of

if TYPE_CHECKING:
    from anndata import AnnData

REMEDY = "Annotate the table that was fitted, or first project this one with the same by."
VERDICT = ("relative_error", "converged", "replicated", "agreement", "stop_reason")


def annotate(
    adata: "AnnData",
    model: Parafac2Tensor,
    by: By,
    key: str = "parafac2",
    *,
    layer: str | None = None,
    mask_var: Any = None,
) -> None:
    """Write a PARAFAC2 model to an AnnData, in place, in a form that h5ad can store.

    Rows, columns and slices are matched by their labels. If any do not match, nothing is written.
    Variables that were left out of the fit get zero loadings and means, as in scanpy's PCA.

    ======================  ======================================================================
    ``obsm["X_" + key]``    Each row's profiles times its slice's weights, in the table's order
    ``varm[key]``           C, so that ``obsm["X_" + key] @ varm[key].T`` is the fitted matrix
    ``uns[key]``            ``A``, with a row for each of ``slices``, and ``B`` and ``weights``;
                            the ``means`` that ``center=True`` subtracted; ``by``, ``layer``, and
                            ``mask_var``, which marks the fitted variables; and the report's
                            ``relative_error``, ``converged``, ``replicated``, ``agreement`` and
                            ``stop_reason``. Entries that would be ``None`` are left out
    ======================  ======================================================================

    Parameters
    ----------
    adata : AnnData
        A view becomes a copy, as it does on any write. A backed file on disk is not changed.
    model : Parafac2Tensor
        The result of :func:`parafac2` or :func:`project`, on any backend.
    by : column name or array
        The column of ``obs`` that splits the rows into the model's slices, or a key for each row.
    key : str
        The name of the new entries. Existing entries with this name are replaced.
    layer : str, optional
        The layer that was fitted. Its name is recorded.
    mask_var : column name or boolean array, optional
        The variables that were fitted. By default they are those that the model's labels name.
    """
    _check_arguments(adata, model, by, key)
    labels, grouping = labels_of(model), grouping_of(adata, by)
    weights, A, B, C = map(xp.to_numpy, (model.weights, *model.factors))
    slices = _order(labels.slices, len(A), grouping.keys, "slices")
    selection = Selection(layer, mask_var)
    selection.source(adata)  # refuses a layer that does not exist
    kept, columns = _match_columns(adata, labels.columns, len(C), selection)

    def widened(array: Any) -> np.ndarray:
        full = np.zeros((adata.n_vars, *array.shape[1:]), C.dtype)
        full[kept] = xp.to_numpy(array)[columns]
        return full

    means = getattr(model, "means", None)
    entries = {
        "A": A[slices],
        "B": B.copy(),
        "weights": weights.copy(),
        "slices": _storable(grouping.keys),
        "means": None if means is None else widened(means),
        "by": None if grouping.name is None else np.array(grouping.name, str).tolist(),
        "layer": layer,
        "mask_var": np.isin(np.arange(adata.n_vars), kept),
    }
    entries |= {name: getattr(getattr(model, "report", None), name, None) for name in VERDICT}

    adata.obsm[f"X_{key}"] = _embedding(model, A * weights, grouping, slices)
    adata.varm[key] = widened(C)
    adata.uns[key] = {name: value for name, value in entries.items() if value is not None}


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


def _order(fitted: AxisLabels, count: int, found: Sequence[Any], what: str) -> list[int]:
    """The position of each of the table's labels among the model's ``count`` entries.

    Labels that differ are refused, since a guess would be stored and later read as a fact.
    """
    if count != len(found):
        raise ValueError(
            f"The model has {count} {what}, but the AnnData has {len(found)}. {REMEDY}"
        )
    if is_meaningful(fitted) and is_meaningful(found) and not same(fitted or [], found):
        raise ValueError(f"The labels of the {what} are not the model's. {REMEDY}")
    return order_of(fitted, found, f"the {what}") or list(range(count))


def _match_columns(
    adata: Any, fitted: AxisLabels, count: int, selection: Selection
) -> tuple[list[int], list[int]]:
    """The positions of the fitted variables in the AnnData, and the row of C for each of them."""
    names = anndata_labels(adata.var_names)
    kept = selection.columns(adata)
    named = positions_of(fitted or [], names)
    if selection.mask_var is None and len(named) == count:
        kept = named
    found = names if len(kept) == len(names) else picked(names, kept)
    columns = _order(fitted, count, found, "columns")
    if fitted is None:
        warn_of_shuffled_positions(names, "columns")
    return kept, columns


def _embedding(model: Any, A: np.ndarray, grouping: Grouping, slices: list[int]) -> np.ndarray:
    """A matrix of rows × components. ``slices`` holds the model's slice for each of the table's."""
    profiles = getattr(model, "profiles", None) or [P @ model.factors[1] for P in model.projections]
    fitted_rows = labels_of(model).rows or [None] * len(A)
    embedding = np.empty((grouping.shape[0], A.shape[1]), A.dtype)
    for key, rows, k in zip(grouping.keys, grouping.rows, slices, strict=True):
        fitted, found = fitted_rows[k], picked(grouping.row_labels, rows.tolist())
        if fitted and isinstance(fitted[0], int):  # AnnData turns an integer index into text
            fitted = list(map(str, fitted))
        if fitted and _are_numbers(fitted) != _are_numbers(found):  # only one side has real names
            fitted = None
        order = _order(fitted, len(profiles[k]), found, f"rows in slice {key!r}")
        embedding[rows] = xp.to_numpy(profiles[k])[order] * A[k]
    return embedding


def _are_numbers(labels: list[Any]) -> bool:
    return all(str(label).isdigit() for label in labels)


def _storable(keys: list[Any]) -> np.ndarray:
    """h5ad stores only numbers and text, so any other keys become text."""
    if all(isinstance(key, int | float) for key in keys):
        return np.array(keys)
    return np.array(list(map(str, keys)), object)
