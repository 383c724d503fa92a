"""Nested tuples of arrays whose first axis runs over starts."""

from collections.abc import Callable
from typing import Any

import tensorly as tl

from .. import _backend as xp
from .._backend import Array


def each(function: Callable[..., Array], *trees: Any) -> Any:
    """Map a function over the arrays of nested tuples. ``None`` in the first stays ``None``."""
    if not isinstance(trees[0], tuple):
        return None if trees[0] is None else function(*trees)
    make = getattr(trees[0], "_make", tuple)
    return make([each(function, *parts) for parts in zip(*trees, strict=True)])


def leaves(tree: Any) -> list[Array]:
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [] if tree is None else [tree]


@xp.stage
def pick(tree: Any, indices: Array) -> Any:
    return each(lambda array: array[indices], tree)


def per_start(values: Array, like: Array) -> Array:
    return values.reshape((-1, *[1] * (like.ndim - 1)))


def chosen(take: Array, new: Any, old: Any) -> Any:
    """For each start, the new tree or the old one."""
    if len(take) == 1 and xp.is_free_to_read(take):
        return new if take[0] else old
    return each(lambda a, b: tl.where(per_start(take, b), a, b), new, old)
