"""Checks of plain arguments: counts, ranks and seeds."""

import math
import numbers
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None


def integer(value: object, name: str, least: int = 1) -> int:
    """A Python or NumPy integer that is at least ``least``."""
    wanted = "a positive integer" if least == 1 else f"an integer of at least {least}"
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be {wanted}, not {value}.")
    return int(value)


def non_negative_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}.")
    return float(value)


def finite_amount(value: object, name: str) -> float:
    amount = non_negative_number(value, name)
    if amount == math.inf:
        raise ValueError(f"{name} must be finite, not {value}.")
    return amount


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def rank_pair(rank: object) -> tuple[int, int]:
    """(R, S), from a pair or from one integer for both."""
    if isinstance(rank, np.ndarray):
        rank = rank.tolist()
    ranks = list(rank) if isinstance(rank, Iterable) and not isinstance(rank, str) else [rank] * 2
    if len(ranks) != 2:
        raise ValueError(f"rank must be one integer or a pair (R, S), not {rank!r}.")
    return integer(ranks[0], "rank"), integer(ranks[1], "rank")


def generator(random_state: Seed) -> np.random.Generator:
    """A generator on the host, so that every backend gets the same draws."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(integer(random_state, "random_state", least=0))
