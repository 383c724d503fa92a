"""The multistart of a batch: a start for every member, and further ones for the suspect few."""

import itertools
import math
from dataclasses import replace

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._fitting.monitor import Monitor
from .._linalg import energy
from .._optimize import tuning
from .._optimize.descent import Descent
from .._optimize.trees import each, pick
from .._paratuck2.factors import Factors
from .._paratuck2.model import NOISE_BIAS
from .._subspaces.compression import noise_floor
from . import starts
from .members import Members

MOST_STARTS = 8  # by default; a member that is still suspect then is flagged
FAR_ABOVE = 6  # median absolute deviations of the losses, or four standard deviations if normal


class Search:
    """The best run so far of each member. Losses are shares of a member's energy."""

    def __init__(self, members: Members, monitor: Monitor) -> None:
        self.members, self.monitor = members, monitor
        count, request, like = len(members.tensors), members.request, members.stack.like
        shapes = request.structure.shapes(members.stack.shape, request.rank)
        # The last row takes the runs that are not kept, so that all updates have one shape.
        self.factors = Factors(*(xp.zeros((count + 1, *s), like) + np.nan for s in shapes.values()))
        self.best = np.full(count, np.inf)
        self.reasons = np.full(count, "failed", object)
        self.histories: dict[int, list[float]] = {}
        self.kinds: list[str] = []
        self.losses: list[np.ndarray] = []  # of each start; NaN for members that did not take it
        self.ceilings = np.full(count, np.inf)  # the most that each member's own noise explains
        self.exact = max(members.stack.exact, tuning.UNRESOLVED) ** 2

    def run(self) -> None:
        n_starts = self.members.request.options.n_starts
        pending = usable = np.isfinite(xp.on_host(self.members.norms)).reshape(-1)
        for kind in itertools.islice(starts.kinds(self.members), n_starts or MOST_STARTS):
            self.kinds.append(kind)
            self.losses.append(np.where(pending, np.inf, np.nan))
            for part in self.members.parts(np.flatnonzero(pending)):
                self._attempt(part)
            pending = usable & (self.best > self.exact if n_starts else self.suspect())

    def suspect(self) -> np.ndarray:
        """Members far above the others or their own noise, at a loss that no start repeated.

        Restrictions can lead all the starts to one poor minimum, so then a repeat does not clear a
        member that is far above both.
        """
        fitted = self.best[self.best < np.inf]
        median = np.median(fitted) if len(fitted) else 0.0
        spread = np.median(abs(fitted - median)) if len(fitted) else 0.0
        ceilings = np.fmin(self.ceilings, median * (1 + tuning.TIE) + FAR_ABOVE * spread)
        repeated = (np.array(self.losses) - self.best <= tuning.TIE * self.best).sum(0) > 1
        if self.members.request.known or self.members.request.structure.terms:
            repeated &= self.best <= tuning.FAR_ABOVE_FREE**2 * np.fmax(self.ceilings, median)
        return (self.best > np.fmax(ceilings, self.exact)) & ~repeated

    def _attempt(self, part: np.ndarray) -> None:
        """One start for each of some members."""
        try:
            self._descend(part)
        except xp.numerical_errors():
            # A factorisation fails for a whole batch at once, so find the member by bisection.
            for half in np.array_split(part, 2) if len(part) > 1 else []:
                self._attempt(half)

    def _descend(self, part: np.ndarray) -> None:
        members, kind, first = self.members, self.kinds[-1], len(self.kinds) == 1
        places = members.padded(np.arange(len(part)))
        part = part[places]
        slices = members.slices(part)
        if first and kind != "regression":
            self.ceilings[part] = self._noise_ceilings(slices)
        factors = starts.start(members, kind, slices, members.known(part), first)
        factors = pick(factors, xp.asarray(places, slices, "int64"))  # padding repeats its original
        near = kind in ("algebraic", "regression")
        descent = Descent.at(members.objective(slices), members.terms, factors, math.inf, near)
        while len(active := self._retire(part, descent)):
            if len(active) < len(part):
                active = members.padded(active)
                part, slices = part[active], pick(slices, xp.asarray(active, slices, "int64"))
                descent = replace(descent.only(active), objective=members.objective(slices))
            descent.iterate()

    def _noise_ceilings(self, slices: Array) -> np.ndarray | float:
        """From the energy outside each member's leading subspaces, where it shows the noise."""
        request, (K, I, J) = self.members.request, self.members.stack.shape
        R, S = request.rank
        within = K * R * S - request.structure.unknowns(R, S, K, (R, S))
        beyond = K * (I * J - R * S) - R * (I - R) - S * (J - S)
        core = starts.compressed(slices, rank=request.rank).core
        floor = noise_floor(1.0, within, beyond, NOISE_BIAS) if R <= I and S <= J else None
        return floor[1] * (1 - xp.on_host(energy(core, 3))) if floor else math.inf

    def _retire(self, part: np.ndarray, descent: Descent) -> np.ndarray:
        """Record the runs that have a reason to stop, and return the places of the others."""
        options, losses, best = self.members.request.options, descent.costs[-1], self.best[part]
        causes = {
            "failed": losses == np.inf,
            "exact": losses <= self.members.stack.exact**2,
            "tol": descent.converged(options.tol),
            "slow": descent.stagnated(options.tol, 0.0, 1.0),
            "n_iter_max": np.full(len(part), len(descent.costs) > options.n_iter_max),
            "pruned": losses - tuning.HORIZON * descent.gain(4) > best * (1 + tuning.TIE),
        }
        reasons = np.select(list(causes.values()), list(causes), "")
        ended = reasons != ""
        self.losses[-1][part[ended]] = losses[ended]
        if (kept := ended & (losses < best)).any():
            self.best[part[kept]], self.reasons[part[kept]] = losses[kept], reasons[kept]
            histories = np.transpose(descent.costs)[kept].tolist()
            self.histories |= zip(part[kept].tolist(), histories, strict=True)
            rows = xp.asarray(np.where(kept, part, len(self.best)), self.factors.A, "int64")
            self.factors = _stored(self.factors, rows, descent.point.factors)
        self.monitor.show(1, tensors=f"{len(self.histories)}/{len(self.best)}")
        return np.flatnonzero(~ended)


@xp.stage
def _stored(factors: Factors, rows: Array, new: Factors) -> Factors:
    return each(lambda whole, part: tl.index_update(whole, rows, part), factors, new)
