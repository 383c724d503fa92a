"""Random decompositions."""

from collections.abc import Sequence
from typing import Any, Literal, overload

import numpy as np
import tensorly as tl
import tensorly.random

from .. import _backend as xp
from .._arguments import Seed, generator, integer, rank_pair
from .._backend import Array
from .._probes import normal
from .tensors import DedicomTensor, ParaTuck2Tensor


@overload
def random_paratuck2(
    shape: Sequence[int],
    rank: int | Sequence[int],
    full: Literal[False] = False,
    random_state: Seed = None,
    *,
    shared_weights: bool = False,
    **context: Any,
) -> ParaTuck2Tensor: ...
@overload
def random_paratuck2(
    shape: Sequence[int],
    rank: int | Sequence[int],
    full: bool,
    random_state: Seed = None,
    *,
    shared_weights: bool = False,
    **context: Any,
) -> Array: ...
def random_paratuck2(
    shape: Sequence[int],
    rank: int | Sequence[int],
    full: bool = False,
    random_state: Seed = None,
    *,
    shared_weights: bool = False,
    **context: Any,
) -> ParaTuck2Tensor | Array:
    """Draw a ParaTuck-2 model on the active backend, as in the paper's experiments.

    A, B, G and H are standard normal, and F is uniform on [0.5, 1.5].

    Parameters
    ----------
    shape : (I, J, K)
    rank : int or (R, S)
    full : bool
        Return the full tensor instead of its factors.
    random_state : int, RandomState, Generator or None
    shared_weights : bool
        Make H equal to G.
    **context
        ``dtype``, ``device`` and ``requires_grad``, as for ``tensorly.tensor``. The default is
        double precision. A complex dtype gives complex A, B, G and H.
    """
    I, J, K = _shape(shape)
    R, S = rank_pair(rank)
    if shared_weights and R != S:
        raise ValueError(f"Shared weights need R = S, but rank is {(R, S)}.")
    rng = generator(random_state)
    like = _like(context)
    A, B, G, H = (_normal(rng, size, like) for size in [(I, R), (J, S), (R, K), (S, K)])
    F = xp.asarray(rng.uniform(0.5, 1.5, (R, S)), like)
    model = ParaTuck2Tensor((A, B, F, G, tl.copy(G) if shared_weights else H))
    return _finished(model, full, like)


@overload
def random_dedicom(
    shape: Sequence[int],
    rank: int,
    full: Literal[False] = False,
    random_state: Seed = None,
    *,
    symmetric: bool = False,
    **context: Any,
) -> DedicomTensor: ...
@overload
def random_dedicom(
    shape: Sequence[int],
    rank: int,
    full: bool,
    random_state: Seed = None,
    *,
    symmetric: bool = False,
    **context: Any,
) -> Array: ...
def random_dedicom(
    shape: Sequence[int],
    rank: int,
    full: bool = False,
    random_state: Seed = None,
    *,
    symmetric: bool = False,
    **context: Any,
) -> DedicomTensor | Array:
    """Draw a DEDICOM model of shape (I, I, K), as :func:`random_paratuck2` does.

    F, and so every slice, is symmetric only if ``symmetric`` is set.
    """
    I, J, K = _shape(shape)
    R = integer(rank, "rank")
    if I != J:
        raise ValueError(f"DEDICOM needs square slices, but shape is {(I, J, K)}.")
    rng = generator(random_state)
    like = _like(context)
    A = _normal(rng, (I, R), like)
    G = _normal(rng, (R, K), like)
    F = rng.uniform(0.5, 1.5, (R, R))
    model = DedicomTensor((A, xp.asarray((F + F.T) / 2 if symmetric else F, like), G))
    return _finished(model, full, like)


def _finished(model: ParaTuck2Tensor | DedicomTensor, full: bool, like: Array) -> Any:
    """The model or its tensor. Whatever is returned is a leaf of PyTorch's autograd graph."""
    result = model.to_tensor() if full else model
    if getattr(like, "requires_grad", False):
        for array in [result] if full else model:
            array.requires_grad_()
    return result


def _shape(shape: Sequence[int]) -> list[int]:
    if np.ndim(shape) != 1 or len(shape) != 3:
        raise ValueError(f"shape must be (I, J, K), not {shape!r}.")
    return [integer(size, "Each entry of shape") for size in shape]


def _like(context: dict[str, Any]) -> Array:
    like = tl.zeros((0,), **{"dtype": tl.backend.float64, **context})
    if not xp.dtype_name(like).startswith(xp.INEXACT):
        raise TypeError(f"dtype must be floating or complex, not {xp.dtype_name(like)}.")
    return like


def _normal(rng: np.random.Generator, shape: tuple[int, int], like: Array) -> Array:
    """With a variance of one, for complex numbers too."""
    return normal(rng, shape, like) / (2**0.5 if xp.is_complex(like) else 1)


for _function in (random_paratuck2, random_dedicom):
    vars(tensorly.random).setdefault(_function.__name__, _function)
