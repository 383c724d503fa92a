"""PARAFAC2, with TensorLy's signature."""

from collections.abc import Iterable, Mapping
from typing import Any

from tensorly.cp_tensor import CPTensor
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._algebraic.routes import Route
from .._arguments import Seed, integer
from .._backend import Array
from .._data.arrays import converted, in_memory
from .._data.reading import Stack, read
from .._formats.structure import Structure
from .._warnings import warn
from .options import (
    MEMORY_LIMIT,
    Callback,
    check_shapes,
    check_signs,
    checked_options,
    factor,
    named_factors,
)
from .parafac2_pipeline import Request, fit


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
) -> Any:
    """Fit ``tensor_slices[k] ≈ P_k B diag(A[k]) Cᵀ``, with ``P_kᵀ P_k = I``, by least squares.

    This takes every argument of TensorLy's ``parafac2``, in the same order. The options that are
    not listed here, and the warnings, are those of :func:`paratuck2`.

    Parameters
    ----------
    tensor_slices : list of K matrices, or K×I×J array
        Real matrices with equal numbers of columns and any numbers of rows.
    rank : int
        At most the number of columns.
    init : {"auto", "algebraic", "svd", "random"}, Parafac2Tensor or CPTensor
    normalize_factors : bool
        Give A unit columns too, and put their lengths in the weights.
    nn_modes : None, "all" or list of int
        The factors to keep non-negative: 0 for A, 1 for B and 2 for C. Mode 1 constrains B but
        not ``P_k B``, and warns of that.
    fixed : dict, optional
        Known factors, by the names ``"A"``, ``"B"`` and ``"C"``.
    svd, n_iter_parafac, linesearch
        They tune TensorLy's alternating least squares, and have no effect here.

    Returns
    -------
    Parafac2Tensor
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
    options = checked_options(
        init, n_iter_max, tol, n_starts, random_state, verbose, callback, memory_limit
    )
    rank, non_negative = integer(rank, "rank"), _constrained(nn_modes)
    with xp.using_backend_for(tensor_slices):
        stack = read(tensor_slices, mask, axis=0, ragged=True)
        _check_data(stack, rank)
        K, J, like = len(stack.shapes), stack.shapes[0][1], stack.like
        if options.algebraic:
            Route("symmetric", rank, rank).check(K, like.itemsize, memory_limit, noisy=False)
        given = named_factors(fixed, "ABC", like)
        start = _init(init, like) if options.warm else {}
        shapes = {"A": (K, rank), "B": (rank, rank), "C": (J, rank)}
        check_shapes(given, shapes, "fixed")
        check_shapes(start, shapes, "init")
        check_signs(given, non_negative)
        structure = Structure(fixed=frozenset(given), non_negative=non_negative.difference(given))
        projections = _projections(init, stack, rank) if options.warm else None
        request = Request(rank, structure, given, start, projections, bool(normalize_factors))
        model = fit(stack, request, options)
    assert model.report is not None
    return (model, list(model.report.errors)) if return_errors else model


def _check_data(stack: Stack, rank: int) -> None:
    if xp.is_complex(stack.like):
        raise TypeError("parafac2 needs real data. For complex data use paratuck2 or dedicom.")
    columns = stack.shapes[0][1]
    if rank > columns:
        raise ValueError(f"rank {rank} exceeds the {columns} columns of a slice. Lower it.")


def _constrained(nn_modes: Any) -> frozenset[str]:
    modes = [0, 1, 2] if isinstance(nn_modes, str) and nn_modes == "all" else nn_modes
    modes = [] if modes is None else list(modes) if isinstance(modes, Iterable) else [modes]
    if not all(mode in (0, 1, 2) for mode in modes):
        raise ValueError(f'nn_modes must be None, "all" or a list of 0, 1 and 2, not {nn_modes!r}.')
    if 1 in modes:
        warn(
            "Mode `1` of PARAFAC2 cannot be constrained to be truly non-negative: B will be, but "
            "the profiles P_k B may have negative entries.",
            UserWarning,
        )
    return frozenset("ABC"[int(mode)] for mode in modes)


def _projections(init: Any, stack: Stack, rank: int) -> Stack | None:
    """The projections of ``init``, if it has any that suit these slices."""
    parts = [] if len(init) < 3 or init[2] is None else [in_memory(P, "init") for P in init[2]]
    suited = [tuple(P.shape) for P in parts] == [(rows, rank) for rows, _ in stack.shapes]
    return Stack(parts, None, stack.backend, stack.dtype) if suited else None


def _init(init: Any, like: Array) -> dict[str, Array]:
    """A, B and C of a PARAFAC2 or CP decomposition, with its weights in A."""
    known = isinstance(init, Parafac2Tensor | CPTensor | tuple | list) and len(init) in (2, 3)
    if not known or len(init[1]) != 3:
        raise TypeError(
            "init must be a string, a Parafac2Tensor or a CPTensor with three factors, "
            f"not {type(init).__name__}."
        )
    A, B, C = (factor(M, f"{n} in init", like) for n, M in zip("ABC", init[1], strict=True))
    if init[0] is not None:
        A = A * converted(in_memory(init[0], "init"), like, "init")
    return {"A": A, "B": xp.triangular_factor(B) if len(B) > B.shape[1] else B, "C": C}
