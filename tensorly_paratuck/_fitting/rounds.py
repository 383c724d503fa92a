"""Refinement of data that is dear to read: a pass or two buy a whole descent."""

from collections.abc import Callable

from .model import Descend, Factors, Outcome, Subproblem

MOST_ROUNDS = 10


def in_rounds(
    around: Callable[[list[Factors]], Subproblem], factors: Factors, descend: Descend
) -> Outcome:
    """Compress the data around the factors, descend there, and repeat until that gains nothing.

    Spanning the previous factors too saves rounds, as in locally optimal conjugate gradients.
    """
    nearby = [factors]
    for _ in range(MOST_ROUNDS):
        outcome = descend(around(nearby)._replace(rough=True), nearby[0], None)
        if outcome.exhausted:
            return outcome._replace(converged=False)
        if outcome.stalled:
            return outcome._replace(converged=True)
        nearby = [outcome.factors, nearby[0]]
    return outcome._replace(converged=False)
