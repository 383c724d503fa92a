"""Refinement of data that is dear to read: a pass or two buy a whole descent."""

from collections.abc import Callable

from .model import Descend, Factors, Outcome, Subproblem

MOST_ROUNDS = 10
SETTLED = 1e-6  # the share of the cost under which a round has gained nothing


def in_rounds(
    around: Callable[[list[Factors]], Subproblem], factors: Factors, descend: Descend
) -> Outcome:
    """Compress the data around the factors, descend there, and repeat until that gains nothing.

    Spanning the previous factors too saves rounds, as in locally optimal conjugate gradients.
    """
    nearby = [factors]
    for _ in range(MOST_ROUNDS):
        outcome = descend(around(nearby), nearby[0], None)
        if outcome.gain <= SETTLED:
            return outcome
        nearby = [outcome.factors, nearby[0]]
    return outcome._replace(converged=False)
