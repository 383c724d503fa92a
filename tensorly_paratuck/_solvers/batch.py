"""ParaTuck-2 for many tensors of one shape."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._arguments import Seed, rank_pair
from .._batch.pipeline import solve
from .._batch.result import ParaTuck2Batch
from .._fitting.options import MEMORY_LIMIT, checked_options
from .._paratuck2.factors import Structure

# The options of paratuck2 that a batch refuses, by cause.
REFUSED = {
    "a batch is one dense array, whose entries all have the same weight": (
        "mask", "sigma", "robust", "by", "layer", "mask_var"
    ),
    "each member takes its own number of starts and steps, which result[n].report records": (
        "init", "callback", "return_errors"
    ),
    "a batch compares plain errors between its members, and has no terms but non_negative": (
        "constraints", "ridge"
    ),
}  # fmt: skip
PLAIN = {"init": "auto", "robust": False, "ridge": 0.0} | dict.fromkeys(
    ["mask", "sigma", "callback", "constraints"]
)


def paratuck2_batch(
    tensors: Any,
    rank: int | Sequence[int],
    fixed: Mapping[str, Any] | None = None,
    *,
    shared_weights: bool = False,
    non_negative: bool | Iterable[str] = False,
    n_iter_max: int = 500,
    tol: float | None = 1e-8,
    n_starts: int | None = None,
    random_state: Seed = 0,
    verbose: bool = False,
    memory_limit: float = MEMORY_LIMIT,
    device: Any = None,
    **refused: Any,
) -> ParaTuck2Batch:
    """Fit a ParaTuck-2 model to each of N tensors, side by side. See :doc:`batches`.

    Parameters
    ----------
    tensors : N×I×J×K array, or list of N tensors
        Dense, and real or complex. Its type picks the backend. A tensor that is all zeros or has
        NaN or infinite entries is flagged as failed.
    rank : (R, S) or int
        One integer stands for both.
    fixed : dict, optional
        Known factors by name, with NaN for any free entries. Each is one matrix for all the
        tensors, or N matrices with NaN in the same places. Known entries come back as given.
    n_starts : int or None
        How many starts each tensor gets, unless it is fitted exactly. ``None`` gives one to each,
        and up to eight to those whose error is far above the others' or above their own noise.
    memory_limit : float
        The bytes that the fit may use beside the tensors and their factors. A larger batch is
        fitted in parts.
    shared_weights, non_negative, n_iter_max, tol, random_state, verbose, device
        As in :func:`paratuck2`, whose other options are refused.

    Returns
    -------
    ParaTuck2Batch
        The stacked factors in canonical form, with the input's backend, device and dtype.

    Warns
    -----
    ConvergenceWarning
        Once, with the number of members that ``result.doubtful`` marks.
    UniquenessWarning
        If other factors evidently fit the first tensor as well.

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> models = [tlp.random_paratuck2((6, 5, 40), (3, 2), random_state=n) for n in range(5)]
    >>> result = tlp.paratuck2_batch([model.to_tensor() for model in models], rank=(3, 2))
    >>> result.A.shape, bool(result.relative_error.max() < 1e-8)
    ((5, 6, 3), True)
    """
    shared_weights = bool(shared_weights)
    options = checked_options(
        locals() | PLAIN, non_negative=non_negative, shared_weights=shared_weights
    )
    for name in refused:
        causes = (
            f"{cause}. Loop over paratuck2 instead" for cause in REFUSED if name in REFUSED[cause]
        )
        raise TypeError(f"paratuck2_batch does not take {name}: {next(causes, 'no such option')}.")
    return solve(tensors, rank_pair(rank), Structure(tied_weights=shared_weights), options)
