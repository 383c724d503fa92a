"""What a solver says about its result."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Report:
    """How a decomposition was found, and how well it fits.

    Attributes
    ----------
    relative_error : float
        ‖data − model‖ / ‖data‖ over the observed entries, for the factors as returned.
    errors : tuple of float
        The relative error of the winning start, before refinement and after each iteration.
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
    """

    relative_error: float
    errors: tuple[float, ...]
    converged: bool
    n_iter: int
    start: str
    start_errors: tuple[float, ...]
    starts: tuple[str, ...]

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (
            f"Relative error: {self.relative_error:.6g}\n"
            f"Iterations: {self.n_iter} ({state})\n"
            f"Winning start: {self.start} (of {len(self.starts)} tried)"
        )
