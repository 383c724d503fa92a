"""What a solver says about its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _backend as xp
from .._backend import Array


@dataclass(frozen=True)
class FromInit:
    """In a report's ``fixed``: a factor whose known entries are those of ``init``."""

    free: tuple[int, ...] = ()  # the other entries, counted row by row

    @classmethod
    def of(cls, factor: Array) -> "FromInit":
        """For a factor with NaN for its free entries."""
        free = ~xp.isfinite(factor)
        return cls(tuple(np.flatnonzero(xp.scalars(free)).tolist()) if bool(free.any()) else ())

    def entries(self, M: Array) -> Array:
        """A fitted factor, with NaN for the free entries."""
        gaps = np.zeros(M.shape)
        gaps.flat[list(self.free)] = np.nan
        return M + xp.asarray(gaps, M)


@dataclass(frozen=True, repr=False)
class Report:
    """How a decomposition was found, and how well it fits.

    Attributes
    ----------
    relative_error : float
        ‖data − model‖ / ‖data‖ over the observed entries, for the factors as returned.
    errors : tuple of float
        The relative error of the winning start, before refinement and after each iteration.
        With a penalty or weights, all but the last are the square root of the relative loss.
    converged : bool
        Whether the fit is exact or has stopped improving by ``tol``.
    n_iter : int
        How many iterations refined the winning start.
    start : str
        The kind of start that won.
    start_errors : tuple of float
        The last relative error of every start, in the order tried; infinite if it failed.
    starts : tuple of str
        The kind of every start, in the same order.
    missing : float
        The share of the data's entries that were NaN or masked. Padding does not count.
    fixed : tuple of str
        The names of the factors that were wholly known.
    replicated : bool or None
        ``True`` if an independent start reached the same loss and factors, or if the fit leaves
        only noise and the algebraic method or the known factors show it to be the only one.
        ``False`` if the search ended without that, or found other factors with the same loss.
        ``None`` without evidence either way, as with most fits from one start or a given ``init``.
    agreement : float or None
        The factor match score between the result and the nearest other start.
    component_agreement : tuple of float, or None
        For each column of the shared factors (A and then B, or PARAFAC2's C), the absolute cosine
        with its match in that start.
    discounted : float
        The share of the observed entries to which ``robust=True`` gave under half weight.
    options : mapping
        What defines the loss, under the solver's own keywords. Passing ``init=model,
        **model.report.options`` continues the same fit, and the functions that take a fitted model
        follow these options. ``mask`` and ``sigma`` say only whether the fit had them. It is empty
        in files of format versions 1 and 2.
    stop_reason : str or None
        Why the winning descent ended. ``"exact"``, ``"tol"`` and ``"slow"`` count as converged,
        and ``"n_iter_max"``, ``"effort"``, ``"callback"`` and ``"infeasible"`` do not; see
        :doc:`search`. It is ``None`` in files of format versions 1 to 3.
    degenerate : bool
        Whether components cancel one another, or entries of F grow without bound.
    coupling_gap : float or None
        For :func:`parafac2` with ``coupling``, the distance between its components and those of
        the nearest exact PARAFAC2, relative to their size.
    """

    relative_error: float
    errors: tuple[float, ...]
    converged: bool
    n_iter: int
    start: str
    start_errors: tuple[float, ...]
    starts: tuple[str, ...]
    missing: float = 0.0
    fixed: tuple[str, ...] = ()
    replicated: bool | None = None
    agreement: float | None = None
    component_agreement: tuple[float, ...] | None = None
    discounted: float = 0.0
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    stop_reason: str | None = None
    degenerate: bool = False
    coupling_gap: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles find the other missing fields' defaults on the class.
        vars(self).update({"options": {}} | state)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        lines = [
            f"Relative error: {self.relative_error:.6g}",
            f"Iterations: {self.n_iter} ({state})",
            f"Winning start: {self.start} (of {len(self.starts)} tried)",
        ]
        if self.replicated is False:
            nearest = "" if self.agreement is None else f" (best agreement {self.agreement:.2f})"
            lines.append(f"Not replicated: no other start reached these factors{nearest}")
        if self.coupling_gap is not None:
            lines.append(f"Coupling gap: {self.coupling_gap:.3g}")
        if self.missing:
            lines.append(f"Missing entries: {100 * self.missing:.3g}%")
        if self.discounted:
            lines.append(f"Discounted entries: {100 * self.discounted:.3g}%")
        return "\n".join(lines)
