"""Three-way DEDICOM."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack, overload

from .._arguments import Seed, integer
from .._fitting.options import (
    MEMORY_LIMIT,
    Callback,
    Constraints,
    SharedOptions,
    checked_options,
    solver,
)
from .._fitting.pipeline import solve
from .._formats.tensors import DedicomTensor
from .._input.reading import By
from .._input.stack import SQUARE
from .._paratuck2.factors import Structure
from .._paratuck2.model import ParaTuck2Model


class DedicomOptions(SharedOptions, total=False):
    symmetric: bool | None
    non_negative: bool | Iterable[str]


@overload
def dedicom(
    tensor: Any,
    rank: int | None = ...,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[DedicomOptions],
) -> DedicomTensor: ...
@overload
def dedicom(
    tensor: Any,
    rank: int | None = ...,
    *,
    return_errors: Literal[True],
    **options: Unpack[DedicomOptions],
) -> tuple[DedicomTensor, list[float]]: ...
@overload
def dedicom(
    tensor: Any, rank: int | None = ..., *, return_errors: bool, **options: Unpack[DedicomOptions]
) -> DedicomTensor | tuple[DedicomTensor, list[float]]: ...
@solver
def dedicom(
    tensor: Any,
    rank: int | None = None,
    *,
    symmetric: bool | None = None,
    init: Any = "auto",
    n_iter_max: int = 500,
    tol: float | None = 1e-8,
    n_starts: int | None = None,
    mask: Any = None,
    fixed: Mapping[str, Any] | None = None,
    non_negative: bool | Iterable[str] = False,
    random_state: Seed = 0,
    verbose: bool = False,
    callback: Callback | None = None,
    return_errors: bool = False,
    memory_limit: float = MEMORY_LIMIT,
    ridge: float = 0.0,
    sigma: Any = None,
    robust: bool = False,
    by: By = None,
    constraints: Constraints = None,
    layer: str | None = None,
    mask_var: Any = None,
    device: Any = None,
) -> DedicomTensor | tuple[DedicomTensor, list[float]]:
    """Fit ``tensor[:, :, k] ≈ A diag(G[:, k]) F diag(G[:, k]) Aᵀ`` by least squares.

    The options that are not listed here, and the warnings, are those of :func:`paratuck2`, for
    the factors A, F and G. They include ``ridge``, ``n_starts``, ``mask`` and ``device``.

    Parameters
    ----------
    tensor : I×I×K array, or list of K square matrices
    rank : int or None
        ``None`` takes the rank from ``init`` or ``fixed``, or else estimates it.
    symmetric : bool or None
        Whether F is symmetric. ``None`` makes it so when the slices are.
    fixed : dict, optional
        Known factors, by the names ``"A"``, ``"F"`` and ``"G"``. NaN marks a free entry.
    constraints : dict, optional
        Terms from :mod:`tensorly_paratuck.constraints`, by the same names. A and G stand on both
        sides of F, so a penalty on one of them is added once for each side.

    Returns
    -------
    DedicomTensor
        In canonical form, with the input's backend, device and dtype, and with a ``report``.
    list of float
        Only with ``return_errors``.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> flows = tlp.random_dedicom((9, 9, 12), rank=3, full=True, random_state=0)
    >>> off_diagonal = np.repeat(1 - np.eye(9)[:, :, None], 12, axis=2)
    >>> model = tlp.dedicom(flows, rank=3, mask=off_diagonal)
    >>> np.allclose(model.to_tensor(), flows)
    True
    """
    options = checked_options(locals(), non_negative=non_negative, symmetric=symmetric)
    if isinstance(rank, tuple | list) and len(rank) == 2 and rank[0] == rank[1]:
        rank = rank[0]  # as estimate_rank returns it
    ranks = None if rank is None else (integer(rank, "rank"),) * 2
    if symmetric not in (True, False, None):
        raise TypeError(f"symmetric must be True, False or None, not {symmetric!r}.")
    ties = Structure(tied_weights=True, tied_modes=True, symmetric=bool(symmetric))
    return solve(ParaTuck2Model, tensor, SQUARE, ranks, ties, options)
