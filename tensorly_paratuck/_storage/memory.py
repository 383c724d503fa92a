"""Keeping a fit within ``memory_limit``."""

from collections.abc import Callable
from dataclasses import replace

from .._input.stack import Stack
from . import sparse

ALLOWANCE = 1e6  # bytes that are always allowed, since the interpreter's own use varies by more
COPIES = 3  # of data in memory that a fit may hold at once: scaled, shortened and as a residual


def within_memory(
    stack: Stack, numbers: Callable[[Stack], float], limit: float
) -> tuple[Stack, float]:
    """The stack, read in pieces if its copies would not fit, and how many numbers still fit."""
    itemsize = stack.like.itemsize
    held = sparse.numbers(stack) if stack.storage == "sparse" else 0
    room = max(limit, ALLOWANCE) / itemsize - held
    stack = replace(stack, room=max(0.0, room - numbers(stack)) / COPIES)
    # Counted again, since data that is read in pieces needs other arrays.
    check((held + numbers(stack)) * itemsize, limit)
    return stack, room if stack.streamed else room - COPIES * stack.entries


def check(needed: float, limit: float) -> None:
    if needed > max(limit, ALLOWANCE):
        raise ValueError(
            f"A fit at this rank needs about {needed:.2g} bytes of memory, more than "
            f"memory_limit={limit:.3g}. Lower the rank, or raise memory_limit."
        )


def held_entries(stack: Stack) -> int:
    """How many entries a fit holds as dense arrays in memory."""
    return 0 if stack.streamed else stack.entries


def held_rows(stack: Stack, least: int, sketch: int) -> int:
    """How many rows PARAFAC2's steps see, if slices are padded to ``least`` or cut to a sketch."""
    most = sketch if stack.streamed and stack.storage != "sparse" else stack.entries + least
    return sum(min(max(height, least), most) for height in stack.heights)


def at_hand(stack: Stack, option: str) -> Stack:
    """The stack for an option that needs a product with the data at every step."""
    return stack if stack.storage == "sparse" else stack.needing_memory(option)
