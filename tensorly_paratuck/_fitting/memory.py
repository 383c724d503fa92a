"""What ``memory_limit`` allows."""

from collections.abc import Callable
from dataclasses import replace

from .._input.stack import Stack

ALLOWANCE = 1e6  # bytes that no fit is refused, since the interpreter's own use varies by more
COPIES = 3  # of data in memory that a fit may hold at once: scaled, shortened and as a residual


def within_memory(
    stack: Stack, numbers: Callable[[Stack], float], limit: float
) -> tuple[Stack, float]:
    """The stack, read in pieces if its copies would not fit, and the numbers left for the steps."""
    itemsize = stack.like.itemsize
    room = max(limit, ALLOWANCE) / itemsize
    stack = replace(stack, room=max(0.0, room - numbers(stack)) / COPIES)
    check(numbers(stack) * itemsize, limit)  # anew, since data read in pieces needs other arrays
    return stack, room if stack.streamed else room - COPIES * stack.entries


def check(needed: float, limit: float) -> None:
    if needed > max(limit, ALLOWANCE):
        raise ValueError(
            f"A fit at this rank needs about {needed:.2g} bytes of memory, more than "
            f"memory_limit={limit:.3g}. Lower the rank, or raise memory_limit."
        )
