"""PARAFAC2, with TensorLy's signature."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack, overload

from .._arguments import Seed, finite_amount, flag, integer
from .._fitting.options import (
    MEMORY_LIMIT,
    Callback,
    Constraints,
    SharedOptions,
    checked_options,
    solver,
)
from .._fitting.pipeline import solve
from .._formats.tensors import FittedParafac2Tensor
from .._input.reading import By
from .._input.stack import RAGGED
from .._parafac2.model import Parafac2Model
from .._parafac2.structure import Structure


class Parafac2Options(SharedOptions, total=False):
    svd: Any
    normalize_factors: bool
    nn_modes: str | Iterable[int] | None
    n_iter_parafac: int
    linesearch: Any
    profiles: str | None
    smoothness: float
    coupling: float | None
    center: bool


@overload
def parafac2(
    tensor_slices: Any,
    rank: int,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[Parafac2Options],
) -> FittedParafac2Tensor: ...
@overload
def parafac2(
    tensor_slices: Any,
    rank: int,
    *,
    return_errors: Literal[True],
    **options: Unpack[Parafac2Options],
) -> tuple[FittedParafac2Tensor, list[float]]: ...
@overload
def parafac2(
    tensor_slices: Any, rank: int, *, return_errors: bool, **options: Unpack[Parafac2Options]
) -> FittedParafac2Tensor | tuple[FittedParafac2Tensor, list[float]]: ...
@overload
def parafac2(  # with TensorLy's positional options, of which return_errors may be one
    tensor_slices: Any, rank: int, n_iter_max: int, /, *positional: Any, **options: Any
) -> Any: ...
@solver
def parafac2(
    tensor_slices: Any,
    rank: int,
    n_iter_max: int = 2000,
    init: Any = "auto",
    svd: Any = "truncated_svd",
    normalize_factors: bool = False,
    tol: float | None = 1e-8,
    nn_modes: str | Iterable[int] | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    return_errors: bool = False,
    n_iter_parafac: int = 5,
    linesearch: Any = True,
    mask: Any = None,
    *,
    n_starts: int | None = None,
    fixed: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    memory_limit: float = MEMORY_LIMIT,
    ridge: float = 0.0,
    sigma: Any = None,
    robust: bool = False,
    profiles: str | None = None,
    smoothness: float = 0.0,
    coupling: float | None = None,
    center: bool = False,
    by: By = None,
    constraints: Constraints = None,
    layer: str | None = None,
    mask_var: Any = None,
    device: Any = None,
) -> FittedParafac2Tensor | tuple[FittedParafac2Tensor, list[float]]:
    """Fit ``tensor_slices[k] ≈ P_k B diag(A[k]) Cᵀ``, with ``P_kᵀ P_k = I``, by least squares.

    This takes every argument of TensorLy's ``parafac2``, in the same order. The options that are
    not listed here, and the warnings, are those of :func:`paratuck2`. They include ``n_starts``,
    ``sigma``, ``robust``, ``layer``, ``mask_var`` and ``device``.

    Parameters
    ----------
    tensor_slices : list of K matrices, or K×I×J array
        Real matrices with equal numbers of columns and any numbers of rows. Trailing rows of NaN
        are padding. One AnnData, pandas or polars table is split into slices with ``by``. Slices
        with three or more axes give four-way or higher PARAFAC2: their first axis may vary in
        length, and each other one has its own factor in the result's ``mode_factors``.
    rank : int
        At most the number of columns.
    init : {"auto", "algebraic", "svd", "random"}, Parafac2Tensor or CPTensor
    normalize_factors : bool
        Give A unit columns too, and put their lengths in the weights.
    nn_modes : None, "all" or list of int
        The factors to keep non-negative: 0 for A, 1 for B and 2 for C. Mode 1 constrains B but
        not ``P_k B``, and warns of that.
    fixed : dict, optional
        Known factors, by the names ``"A"``, ``"B"`` and ``"C"``. NaN marks a free entry.
    constraints : dict, optional
        Terms from :mod:`tensorly_paratuck.constraints`, by the same names, or by ``"profiles"``
        for the columns of every ``P_k B``. ``nn_modes``, ``profiles`` and ``smoothness`` are short
        for such terms; see :doc:`readable`.
    ridge : float
        The strength of a penalty on the components' squared norms, which keeps them from growing
        and cancelling. It has no unit. Try 0.001 to 0.1.
    profiles : {None, "non_negative", "unimodal"}
        A constraint on the columns of every ``P_k B``. Read them from the result's ``profiles``.
        ``"unimodal"`` also makes them non-negative.
    smoothness : float
        The strength of a penalty on the profiles' second differences. Try 0.1 to 10.
    coupling : float, optional
        Replace the constraint that the profiles have the same cross-products in all slices by a
        penalty of this strength, which has no unit. Zero is multivariate curve resolution, and a
        large value approaches PARAFAC2. Try 0.01 to 1, with constrained profiles; see
        :doc:`chromatography`.
    center : bool
        Subtract each column's mean over all slices, weighted as the fit weighs the entries, and
        keep it in the result's ``means``. ``to_tensor()`` leaves the means out. Sparse slices
        stay sparse.
    svd, n_iter_parafac, linesearch
        They tune TensorLy's alternating least squares, and have no effect here.

    Returns
    -------
    FittedParafac2Tensor
        In canonical form, with the input's backend, device and dtype, and with a ``report``.
    list of float
        Only with ``return_errors``.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> rng = np.random.default_rng(0)
    >>> spectra, peaks = rng.random((12, 2)), rng.random((30, 2))
    >>> runs = [np.roll(peaks, k, axis=0) * rng.random(2) @ spectra.T for k in range(8)]
    >>> model = tlp.parafac2(runs, rank=2)
    >>> model.report.relative_error < 1e-10
    True
    """
    smoothness = finite_amount(smoothness, "smoothness")
    center = flag(center, "center")
    loss = {"nn_modes": nn_modes, "profiles": profiles, "smoothness": smoothness, "center": center}
    if coupling is not None:
        loss["coupling"] = finite_amount(coupling, "coupling")
    options = checked_options(locals(), **loss)
    return solve(Parafac2Model, tensor_slices, RAGGED, integer(rank, "rank"), Structure(), options)
