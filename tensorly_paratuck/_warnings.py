"""The warnings that come with a doubtful result."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """The fit stopped before it converged, or reached factors that should not be interpreted."""


class UniquenessWarning(UserWarning):
    """The factors fit the data, but other factors fit it equally well."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    inside = __package__, "contextlib"  # the data is read in a context manager
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
