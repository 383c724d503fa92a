"""Nested tuples of arrays whose first axis runs over problems."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import tensorly as tl

from .. import _backend as xp
from .._backend import Array

Tree: TypeAlias = Any  # an array, None, or a dict or tuple of trees, which may be a named one
T = TypeVar("T")


def each(function: Callable[..., Array], *trees: Tree) -> Tree:
    """Map a function over the arrays of nested tuples. ``None`` in the first stays ``None``."""
    first = trees[0]
    if first is None:
        return None
    if isinstance(first, dict):
        return {key: each(function, *(tree[key] for tree in trees)) for key in first}
    if not isinstance(first, tuple):
        return function(*trees)
    make = getattr(first, "_make", tuple)
    return make([each(function, *parts) for parts in zip(*trees, strict=True)])


def leaves(tree: Tree) -> list[Array]:
    """The arrays of a tree, in order."""
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [] if tree is None else [tree]


@xp.stage
def pick(tree: Tree, indices: Array) -> Tree:
    """The problems at the given indices."""
    return each(lambda array: array[indices], tree)


@xp.stage
def only(tree: Tree) -> Tree:
    """The arrays of a single problem, without their first axis."""
    return each(lambda array: array[0], tree)


def per_problem(values: Array, like: Array) -> Array:
    """(n,) to (n, 1, ..., 1), which broadcasts against ``like``."""
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def chosen(take: Array, new: T, old: T) -> T:
    """For each problem, the new tree where ``take`` (n,) is true, and the old one elsewhere."""
    if len(take) == 1 and xp.is_free_to_read(take):
        return new if take[0] else old
    return each(lambda a, b: tl.where(per_problem(take, b), a, b), new, old)
