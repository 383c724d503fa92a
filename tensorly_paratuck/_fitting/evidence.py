"""What the runs of a search show about one another, with each finding computed once."""

from dataclasses import dataclass, field
from typing import Any

from .._optimize import tuning
from .._optimize.objective import Factors
from .model import Model
from .stopping import Standing, noise_standing
from .verdict import Run, Verdict, judge


@dataclass
class Evidence:
    model: Model
    relaxed: bool  # whether the starts compete under another loss than the final one
    algebraic: Factors = None  # the algebraic solution, before any descent
    proven: set[Run] = field(default_factory=set)  # a proof outlasts the refinement of its run
    findings: dict[tuple[object, ...], Any] = field(default_factory=dict)

    def verdict(self, winner: Run, finished: list[Run]) -> Verdict:
        verdict = judge(winner, finished, self.agreement, self._is_proven)
        if not verdict.is_settled and self.standing(winner) is Standing.EXACT:
            return Verdict(None)  # starts that ended higher say nothing against an exact fit
        return verdict

    def ranked(self, runs: list[Run]) -> list[Run]:
        """The runs by their loss, but that one which is not degenerate wins a tie."""
        ranked = sorted(runs, key=lambda run: run.loss)
        tied = [run for run in ranked if run.loss <= ranked[0].tie]
        sound = (run for run in tied if len(tied) > 1 and not self.is_degenerate(run))
        winner = next(sound, ranked[0])
        return [winner, *(run for run in ranked if run is not winner)]

    def standing(self, run: Run) -> Standing:
        degenerate = self.is_degenerate(run)
        if run.is_exact and not degenerate and self.is_clear(run):
            return Standing.EXACT
        return noise_standing(self.model, run, degenerate)

    def leaves_only_noise(self, run: Run) -> bool:
        return self.standing(run) in (Standing.EXACT, Standing.ONLY_NOISE)

    def agreement(self, first: Run, second: Run) -> float:
        """The factor match score of two runs."""
        return self._found("match", first, second)

    def is_degenerate(self, run: Run) -> bool:
        return self._found("is_degenerate", run)

    def _is_proven(self, run: Run) -> bool:
        """Whether a fit leaves only noise, and is shown to be the only such fit.

        The algebraic method depends on no guess, and fails where the data leaves the factors open.
        It can come right by chance only where they are ambiguous in the ways that ``clearance``
        measures. Known factors that leave a regression give the same evidence.
        """
        if run.model.data.weighted:
            # With gaps, only an algebraic start that is exact shows that they were filled in right.
            first = run.losses[0] if run.start.kind == "algebraic" and not self.relaxed else 1.0
            return first < tuning.UNRESOLVED**2 and self._has_clearance(run)
        if run not in self.proven and (self.model.is_regression or self.algebraic is not None):
            quiet = run.is_exact or (not self.relaxed and self.standing(run) is Standing.ONLY_NOISE)
            if quiet and self.is_clear(run) and (self.model.is_regression or self._was_found(run)):
                self.proven.add(run)
        return run in self.proven

    def _was_found(self, run: Run) -> bool:
        """Whether the algebraic solution matched a run already."""
        if run.start.kind == "algebraic" and len(run.losses) == 1 and not self.relaxed:
            return True
        return run.model.match(run.factors, self.algebraic) >= tuning.SAME_AS_ALGEBRAIC

    def is_clear(self, run: Run) -> bool:
        """Whether noise alone cannot be what sets a fit apart from an ambiguous one."""
        return not run.model.data.weighted and self._has_clearance(run)

    def _has_clearance(self, run: Run) -> bool:
        entries = run.model.data.stack.entries
        variance = max(run.loss, tuning.UNRESOLVED**2) * self.model.energy / entries
        return self._found("clearance", run) > tuning.CLEAR * variance

    def _found(self, method: str, *runs: Run) -> Any:
        """What a method of the model finds of runs, computed once for each of their losses."""
        key = method, *((run, run.loss) for run in runs)
        if key not in self.findings:
            self.findings[key] = getattr(runs[0].model, method)(*(run.factors for run in runs))
        return self.findings[key]
