"""Large data as small dense data, made once for all the fits of an analysis."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .. import _backend as xp
from .._backend import Array
from .._fitting.options import listed
from .._formats.labels import Labels
from .._input.stack import Stack
from .._linalg import adjoint, energy, orthonormal
from .._optimize.terms import Kinked
from .._parafac2.compression import first_batches, leading_columns
from .._probes import generic
from .._storage.batches import Dense
from .._storage.slices import Slices, open_slices, places
from .._subspaces.compression import Known, compress, total, width
from .matching import Vectors
from .resampling import shapes_profiles


class Condensed(NamedTuple):
    stack: Stack  # in the user's units
    bases: Vectors | None = None  # of the compressed shared factors; None for the data itself
    lost: Array = 0.0  # PARAFAC2: the weighted energy that each column lacks, (J,)
    kept: float = 1.0  # the share of the data's norm that the stack has

    def expanded(self, factors: Vectors) -> Vectors:
        """A fit's factors in the coordinates of the data."""
        bases = self.bases or {}
        return {name: bases[name] @ M if name in bases else M for name, M in factors.items()}

    def adapted(self, options: dict[str, Any]) -> dict[str, Any]:
        """The solver's options for this stack. Compressed data is centred already."""
        if self.bases is None:
            return options

        # An L1 penalty is the one kind that grows with the norm of the data.
        constraints = {
            name: [
                replace(term, strength=term.strength / self.kept)
                if isinstance(term, Kinked)
                else term
                for term in terms
            ]
            for name, terms in listed(options.get("constraints")).items()
        }
        changed = {"center": False, "constraints": constraints}
        return {name: changed.get(name, value) for name, value in options.items()}


def condensed(
    stack: Stack, ranks: Sequence[int], axis: str, *candidates: dict[str, Any]
) -> Condensed:
    """The data compressed so that the ``axis`` can be resampled, if all these options allow it."""
    ragged = stack.layout.ragged
    compressed = "C" * (axis == "rows") if ragged else "AB"
    blocking = sorted({name for options in candidates for name in _obstacles(options, compressed)})
    blocking += ["more than two axes in a slice"] * bool(stack.modes and compressed)
    if blocking and stack.storage not in (None, "sparse"):
        raise stack.refuse(f"Resampling the {axis} with {' and '.join(blocking)}")
    if blocking or stack.mask or stack.sigma:
        return Condensed(stack)
    if not ragged:
        return _to_core(stack, (ranks[0], ranks[1]))
    return (_to_scores if axis == "rows" else _to_sketches)(stack, ranks[0])


def _obstacles(options: dict[str, Any], compressed: str) -> list[str]:
    """The options that refer to the data's own entries, or to those of the factors named."""
    non_negative, modes = options.get("non_negative"), options.get("nn_modes")
    modes = modes if isinstance(modes, Iterable) and not isinstance(modes, str) else [modes]
    factors = {
        "fixed": options.get("fixed"),
        "constraints": options.get("constraints"),
        "non_negative": "AB" if non_negative in (True,) else non_negative,
        "nn_modes": "C" * any(mode in ("all", 2) for mode in modes),
    }
    found = {option: set(names or ()) & set(compressed) for option, names in factors.items()} | {
        "robust": options.get("robust"),
        "a given init": not isinstance(options.get("init", "auto"), str),
        "a term on the profiles": shapes_profiles(options),
    }
    return [option for option, applies in found.items() if applies]


def _to_core(stack: Stack, ranks: tuple[int, int]) -> Condensed:
    """The core in the leading subspaces of both modes, with spare directions."""
    data = open_slices(stack)
    core, U, V = compress(data, ranks, Known(tied=stack.layout.square))
    # In singular bases a few entries would hold most of the energy, and could not be predicted.
    left, right = (orthonormal(generic((size, size), core)) for size in core.shape[1:])
    turned = adjoint(left) @ core @ right.conj()
    return _from_groups(data, [turned], [len(left)] * len(core), {"A": U @ left, "B": V @ right})


def _to_scores(stack: Stack, rank: int) -> Condensed:
    """PARAFAC2's slices in the leading subspace of their columns, with all their rows."""
    data = open_slices(stack, rank)
    basis = leading_columns(first_batches(data, rank)[0], count=min(width(rank), stack.shape[2]))
    return _from_groups(data, data.split(basis)[0], stack.heights, {"C": basis})


def _to_sketches(stack: Stack, rank: int) -> Condensed:
    """Each tall slice as a few rows with its leading cross-products. Short ones need no sketch."""
    data = open_slices(stack, rank)
    batches, lossless = first_batches(data, rank)
    if lossless and data.work < math.inf:
        return Condensed(stack)
    dense = [batch.values if isinstance(batch, Dense) else batch.dense() for batch in batches]
    zeros = [
        xp.zeros((len(group), rows, 1), stack.like)
        for group, rows in zip(data.groups, data.rows, strict=True)
    ]
    _, whole = data.squares(zeros, xp.zeros((stack.shape[2], 1), stack.like))
    lost = (whole - sum((values**2).sum((0, 1)) for values in dense)).clip(0, None)
    return _from_groups(data, dense, stack.heights, {})._replace(lost=lost * data.scale**2)


def _from_groups(
    data: Slices, groups: list[Array], heights: list[int], bases: Vectors
) -> Condensed:
    """From an array (k, rows, columns) for each group, in the user's order and units."""
    stack = data.stack
    slices = [X for group in groups for X in group]
    pairs = zip(places(data), heights, stack.gains_of(list(range(len(slices)))), strict=True)
    labelled = ["slices"] if bases else ["slices", "columns"]
    small = replace(
        stack,
        parts=[slices[at][:height] * (data.scale / gain) for at, height, gain in pairs],
        axis=None,
        stored=xp.dtype_name(stack.like),
        centre=False,
        means=None,
        labels=Labels({axis: stack.labels[axis] for axis in labelled}, stack.labels.names),
    )
    kept = sum(float(energy(group, 3)) for group in groups) / total(data)
    return Condensed(small, bases, kept=kept**0.5)
