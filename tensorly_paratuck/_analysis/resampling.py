"""Random halves of the data, and fits to them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._families import known_factors, solver_of
from .._fitting.options import recorded
from .._formats.labels import Labels
from .._input.arrays import taken
from .._input.stack import Stack, matrices

TALL = 10  # rows per slice, for each slice or component, from which "auto" resamples the rows


class Half(NamedTuple):
    """Rising indices, since a term may smooth across the slices or along the rows."""

    slices: np.ndarray
    rows: list[np.ndarray] | None = None  # for each slice, or None for all its rows

    def of(self, stack: Stack) -> Stack:
        slices = matrices(stack)
        parts = [slices[k] for k in self.slices]
        if self.rows is not None:
            parts = [taken(X, rows, 0) for X, rows in zip(parts, self.rows, strict=True)]
        return replace(
            stack,
            parts=parts,
            axis=None,
            mask=stack.mask and self.of(stack.mask),
            sigma=stack.sigma and self.of(stack.sigma),
            gains=None if stack.gains is None else stack.gains[self.slices],
            padded_heights=None,
            labels=Labels(),
        )


def resampled_axis(resample: str, stack: Stack, rank: int, options: dict[str, Any]) -> str:
    """The argument ``resample``, checked and with ``"auto"`` resolved."""
    allowed = ("auto", "slices", "rows") if stack.layout.ragged else ("auto", "slices")
    if resample not in allowed:
        raise ValueError(f"resample must be one of {allowed} for this model, not {resample!r}.")
    if resample != "auto":
        return resample
    tall = np.median(stack.heights) >= TALL * max(rank, stack.shape[0])
    return "rows" if stack.layout.ragged and tall and not shapes_profiles(options) else "slices"


def shapes_profiles(options: dict[str, Any]) -> bool:
    """Whether a term acts along PARAFAC2's rows."""
    shorthand = options.get("profiles") or options.get("smoothness")
    flexible = options.get("coupling") is not None
    return bool(shorthand) or flexible or "profiles" in (options.get("constraints") or {})


def draw_halves(stack: Stack, axis: str, count: int, rng: np.random.Generator) -> list[Half]:
    """Halves in complementary pairs.

    A fit to half of a sample differs from the fit to all of it about as much as that differs from
    the truth. So does a bootstrap sample's, but that is twice as large and has repeated rows.
    """
    K = stack.shape[0]
    halves: list[Half] = []
    while len(halves) < count:
        if axis == "slices":
            halves += [Half(part[part < K]) for part in _split(K, rng)]
        else:
            pairs = zip(*(_split(n, rng).clip(max=n - 1) for n in stack.heights), strict=True)
            halves += [Half(np.arange(K), list(rows)) for rows in pairs]
    return halves[:count]


def _split(count: int, rng: np.random.Generator) -> np.ndarray:
    """Each half gets one of every two neighbours, so that a profile or a series keeps its shape.

    An odd count is rounded up.
    """
    return rng.permuted(np.arange(count + count % 2).reshape(-1, 2), axis=1).T


def refit_options(model: Any, slices: np.ndarray) -> dict[str, Any]:
    """The solver's keywords that fit these slices of a model's data as the model was fitted.

    The mask and sigma are left out, since the stack holds them.
    """
    slice_axes = {"A": 0} if solver_of(model) == "parafac2" else {"G": 1, "H": 1}
    fixed = {
        name: taken(M, slices, slice_axes[name]) if name in slice_axes else M
        for name, M in known_factors(model).items()
    }
    return recorded(model) | {"rank": model.rank, "fixed": fixed, "mask": None, "sigma": None}
