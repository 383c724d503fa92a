"""The warnings that come with a doubtful result."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """The fit stopped before it converged, or reached factors that should not be interpreted."""


class UniquenessWarning(UserWarning):
    """The factors fit the data, but other factors fit it equally well."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals["__name__"].split(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
