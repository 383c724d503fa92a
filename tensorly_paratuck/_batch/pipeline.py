"""A whole fit of a batch, from the user's arguments to the result and its warnings."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.checks import open_order
from .._fitting.monitor import Monitor
from .._fitting.options import Options
from .._fitting.request import split
from .._fitting.verdict import CONVERGED
from .._input.arrays import converted, in_memory, result_dtype
from .._input.devices import on_device
from .._input.stack import Stack
from .._linalg import flatten
from .._optimize import tuning
from .._optimize.trees import each, pick
from .._paratuck2 import request, uniqueness
from .._paratuck2.canonical import canonical, degeneracies
from .._paratuck2.factors import Factors, Structure
from .._probes import generic
from .._warnings import ConvergenceWarning, UniquenessWarning, warn
from .members import Members
from .result import ParaTuck2Batch
from .search import Search
from .starts import compressed


def solve(tensors: Any, rank: tuple[int, int], ties: Structure, options: Options) -> ParaTuck2Batch:
    data = _array(tensors)
    with xp.using_backend_for(data):
        first = Stack([data[0]], 2, tl.get_backend(), result_dtype([data]))
        with (
            on_device(first, options.arguments["device"], None) as (stack, _, returned),
            closing(Monitor(ties.title, options.arguments["verbose"], None)) as monitor,
        ):
            search = Search(_checked(data, stack, rank, ties, options), monitor)
            search.run()
            return returned(_result(search))


def _array(tensors: Any) -> Array:
    if isinstance(tensors, list | tuple) and any(map(xp.backend_of, tensors)):
        if len(shapes := {tuple(np.shape(tensor)) for tensor in tensors}) > 1:
            raise ValueError(f"The tensors have the shapes {shapes}. Fit one batch for each shape.")
        with xp.using(xp.common_backend(tensors, "tensors")):
            tensors = tl.stack(tensors)
    data = in_memory(tensors, "tensors")
    if data.ndim != 4 or 0 in data.shape:
        raise ValueError(
            f"tensors must be an N×I×J×K array, but has shape {tuple(data.shape)}. For a single "
            "tensor, use paratuck2."
        )
    return data


def _checked(
    data: Array, stack: Stack, rank: tuple[int, int], ties: Structure, options: Options
) -> Members:
    """The members, once the request has passed the checks of a single fit."""
    fixed, stacked = options.arguments["fixed"], {}
    for name, value in fixed.items() if isinstance(fixed, Mapping) else []:
        what = f"fixed[{name!r}]"
        if (M := converted(in_memory(value, what), stack.like, what)).ndim == 3:
            stacked[name] = M
            fixed = {**fixed, name: _representative(M, len(data), what)}
    options = replace(options, arguments={**options.arguments, "fixed": fixed})
    asked, _ = request.checked(stack, rank, ties, options)
    given = asked.known | split({n: M for n, M in stacked.items() if n in asked.known}, ties)[0]
    if any(name in given and bool((given[name] < 0).any()) for name, _ in asked.structure.bounds):
        raise ValueError("non_negative names a factor that has negative entries in fixed.")
    return Members(data, stack, asked, given)


def _representative(factors: Array, count: int, what: str) -> Array:
    """A positive combination of the members' factors, which is zero or NaN only where all are."""
    known = xp.isfinite(factors)
    if len(factors) != count or bool((known != known[0]).any()):
        raise ValueError(
            f"{what} must be one matrix, or {count} matrices that are finite except for NaN in the "
            f"same places. It has shape {tuple(factors.shape)}."
        )
    return (abs(generic((count, 1, 1), factors.real)) * factors).sum(0)


def _result(search: Search) -> ParaTuck2Batch:
    members, asked, count = search.members, search.members.request, len(search.best)
    factors = canonical(each(lambda M: M[:count], search.factors), structure=asked.structure)
    returned = members.returned(factors)
    finite = xp.on_host(tl.stack([xp.isfinite(flatten(M)).all(-1) for M in returned.values()]))
    failed = ~finite.all(0)
    reasons = np.where(failed, "failed", search.reasons)
    converged, suspect = np.isin(reasons, CONVERGED), search.suspect() & ~failed
    degenerate = (
        xp.on_host(degeneracies(factors, structure=asked.structure)).max(1) > tuning.DEGENERATE
    )
    doubts = {
        "all zeros, not finite or failed numerically": failed,
        "not converged in n_iter_max iterations": ~converged & ~failed,
        "degenerate": degenerate,
        "possibly in a local minimum": suspect,
    }
    doubtful = np.logical_or.reduce(list(doubts.values()))
    if counts := "; ".join(f"{cause}: {own.sum()}" for cause, own in doubts.items() if own.any()):
        warn(
            f"{doubtful.sum()} of {count} fits are doubtful ({counts}). result.doubtful marks "
            "them. Fit them with paratuck2, which searches longer and says more.",
            ConvergenceWarning,
        )
    for n in np.flatnonzero(~failed)[:1]:
        _warn_of_ambiguities(members, factors, n)

    starts, losses = np.array(search.kinds), np.transpose(search.losses)
    records = {
        "losses": [search.histories.get(n, []) for n in range(count)],
        "start": starts[(losses == search.best[:, None]).argmax(1)].tolist(),
        "stop_reason": reasons.tolist(),
        "degenerate": degenerate.tolist(),
        "replicated": np.where(suspect & (len(starts) > 1), False, np.array(None)).tolist(),
        "fixed": [tuple(sorted(asked.structure.fixed))] * count,
        "options": [asked.options.loss | {"sigma": False}] * count,
    }
    return ParaTuck2Batch(
        **returned,
        relative_error=np.where(failed, np.nan, search.best**0.5),
        converged=converged,
        doubtful=doubtful,
        _records=records,
        _starts=starts,
        _start_errors=losses**0.5,
    )


def _warn_of_ambiguities(members: Members, factors: Factors, n: int) -> None:
    """The shape, the rank and usually the codes are common to all members, so one is checked."""
    asked = members.request
    core = compressed(members.slices(np.array([n])), rank=asked.rank).core[0]
    own = pick(factors, xp.asarray([n], core, "int64"))
    if reason := next(uniqueness.ambiguities(own, core, asked.structure, members.stack.exact), ""):
        message = f"Other factors fit tensor {n}, the one checked, equally well: {reason}"
        warn(message, UniquenessWarning)
    for doubt in open_order(own, members.terms, members.known(np.array([n]))):
        warn(*doubt)
