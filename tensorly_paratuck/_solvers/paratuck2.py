"""ParaTuck-2."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Unpack, overload

from .._arguments import Seed, rank_pair
from .._fitting.options import (
    MEMORY_LIMIT,
    Callback,
    Constraints,
    SharedOptions,
    checked_options,
    solver,
)
from .._fitting.pipeline import solve
from .._formats.tensors import ParaTuck2Tensor
from .._input.reading import By
from .._input.stack import LAST
from .._paratuck2.factors import Structure
from .._paratuck2.model import ParaTuck2Model


class ParaTuck2Options(SharedOptions, total=False):
    shared_weights: bool
    non_negative: bool | Iterable[str]


@overload
def paratuck2(
    tensor: Any,
    rank: int | Sequence[int] | None = ...,
    *,
    return_errors: Literal[False] = ...,
    **options: Unpack[ParaTuck2Options],
) -> ParaTuck2Tensor: ...
@overload
def paratuck2(
    tensor: Any,
    rank: int | Sequence[int] | None = ...,
    *,
    return_errors: Literal[True],
    **options: Unpack[ParaTuck2Options],
) -> tuple[ParaTuck2Tensor, list[float]]: ...
@overload
def paratuck2(
    tensor: Any,
    rank: int | Sequence[int] | None = ...,
    *,
    return_errors: bool,
    **options: Unpack[ParaTuck2Options],
) -> ParaTuck2Tensor | tuple[ParaTuck2Tensor, list[float]]: ...
@solver
def paratuck2(
    tensor: Any,
    rank: int | Sequence[int] | None = None,
    *,
    shared_weights: bool = False,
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
) -> ParaTuck2Tensor | tuple[ParaTuck2Tensor, list[float]]:
    """Fit ``tensor[:, :, k] ≈ A diag(G[:, k]) F diag(H[:, k]) Bᵀ`` by least squares.

    Parameters
    ----------
    tensor : I×J×K array, or iterable or mapping of K matrices
        Real or complex. Its type picks the backend. Memory maps, h5py, Zarr and Dask arrays and
        lists of sparse matrices are read in pieces. NaN is missing, and labels are kept.
    rank : (R, S), int or None
        One integer stands for both. ``None`` takes the ranks from ``init`` or ``fixed``, or
        else estimates them as :func:`estimate_rank` does. A rank may exceed the slices' size,
        while the data outnumbers the unknowns.
    shared_weights : bool
        Make H equal to G, which needs R = S.
    init : {"auto", "algebraic", "svd", "random"} or ParaTuck2Tensor
        ``"auto"`` tries the algebraic start and others as needed. A decomposition, or a tuple
        of its factors, is the only start, and is not modified. To continue a fit under the same
        loss, pass ``init=model, **model.report.options``.
    n_iter_max : int
        The most iterations per start. ``init="algebraic", n_iter_max=0`` is the non-iterative
        method.
    tol : float
        Stop when an iteration lowers the loss by less than this share. ``report.stop_reason`` says
        whether this or another rule ended the fit.
    n_starts : int or None
        How many starts to try. Only an exact fit ends the search sooner. ``None`` searches until
        an independent start has reached the same loss, or up to a limit of 2 to 80 starts that
        depends on the problem's size. See ``report.replicated`` and :doc:`search`.
    mask : array or list of matrices, optional
        1 for observed and 0 for missing entries. Whatever lies under a 0 is ignored.
    fixed : dict, optional
        Known factors by name, such as ``{"A": A}``. NaN marks a free entry, and the other
        entries come back exactly as given.
    non_negative : bool or names
        ``True`` for all the factors that are not fixed, or some names such as ``["A", "G"]``.
        It is short for ``NonNegative()`` in ``constraints``.
    random_state : int, RandomState, Generator or None
        ``None`` draws a fresh seed.
    verbose : bool
        Show a progress bar.
    callback : callable, optional
        Called with the best ``(decomposition, relative_error)`` so far, after each start and
        iteration. Returning ``True`` stops the fit.
    return_errors : bool
        Also return ``report.errors`` as a list.
    memory_limit : float
        The bytes that the fit may use. A rank that cannot fit is refused at once. A lifting that
        cannot fit is refused under ``init="algebraic"``, and skipped under ``init="auto"``.
    ridge : float
        The strength of a penalty on the squared sizes of the model's rank-one parts. It keeps
        components from growing and cancelling, and it bounds F. It has no unit. Try 0.001 to 0.1;
        :doc:`readable` gives the formula.
    sigma : array, optional
        The noise's standard deviation, for each slice or each entry.
    robust : bool
        Give little weight to entries whose residual is far beyond those of entries of like size.
        ``report.discounted`` is their share, and :func:`residuals` marks them.
    by : column name or array, optional
        Split one table's rows into slices by this key; see :doc:`input`.
    constraints : dict, optional
        For each factor's name, one term from :mod:`tensorly_paratuck.constraints` or a list of
        them, such as ``{"B": [NonNegative(), Unimodal()], "H": Smooth(1)}``; see :doc:`readable`.
    layer : str, optional
        The layer of an AnnData to read in place of its ``X``.
    mask_var : boolean array or str, optional
        The variables of an AnnData to fit, or the name of a boolean column of its ``var``.
    device : str or torch.device, optional
        The PyTorch device to fit on, such as ``"cuda"``. Data in memory is copied there, and the
        result comes back where the data was, as NumPy arrays unless the data is PyTorch's.

    Returns
    -------
    ParaTuck2Tensor
        In canonical form, with the input's backend, device and dtype, and with a ``report``.
    list of float
        Only with ``return_errors``.

    Warns
    -----
    ConvergenceWarning
        If the fit did not converge, is degenerate or was not replicated, or if the loss or the
        constraints do not suit the data. :doc:`warnings` explains each message.
    UniquenessWarning
        If other factors evidently fit as well. :func:`diagnose` looks more closely.

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tensor = tlp.random_paratuck2((8, 7, 40), rank=(3, 2), full=True, random_state=0)
    >>> model = tlp.paratuck2(tensor, rank=(3, 2))
    >>> model.report.start, model.report.relative_error < 1e-10
    ('algebraic', True)
    """
    shared_weights = bool(shared_weights)
    options = checked_options(locals(), non_negative=non_negative, shared_weights=shared_weights)
    ranks = None if rank is None else rank_pair(rank)
    return solve(
        ParaTuck2Model, tensor, LAST, ranks, Structure(tied_weights=shared_weights), options
    )
