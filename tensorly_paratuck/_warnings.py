"""The warnings that come with a doubtful result."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)


class ConvergenceWarning(UserWarning):
    """The fit stopped before it converged, or reached factors that should not be interpreted."""


class UniquenessWarning(UserWarning):
    """The factors fit the data, but other factors fit it equally well."""


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the messages of the two warnings above, instead of showing them.

    Unlike ``warnings.catch_warnings``, this affects neither the filters nor other threads.
    """
    messages: list[str] = []
    token = _recorded.set(messages)
    try:
        yield messages
    finally:
        _recorded.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    messages = _recorded.get()
    if messages is not None and issubclass(category, ConvergenceWarning | UniquenessWarning):
        return messages.append(message)
    inside = __package__, "contextlib"  # the data is read in a context manager
    frame = inspect.currentframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
