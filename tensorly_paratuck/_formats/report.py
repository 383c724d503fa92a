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
        The names of the factors that were held fixed.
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

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (
            f"Relative error: {self.relative_error:.6g}\n"
            f"Iterations: {self.n_iter} ({state})\n"
            f"Winning start: {self.start} (of {len(self.starts)} tried)"
        ) + (f"\nMissing entries: {100 * self.missing:.3g}%" if self.missing else "")
