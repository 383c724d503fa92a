"""Reading the user's data into a checked and aligned ``Stack``, in three stages.

1. ``containers.py`` turns any container into labelled slices. A DataFrame in a list or a mapping
   is one slice, and its index and columns are that slice's labels. With ``by``, one table holds
   all the data, and the rows with each key form a slice (``tables.py``). A ``groupby`` gives the
   same result (``groups.py``). PARAFAC2's slices may have more axes, which ``unfolding.py`` merges.
2. ``attaching.py`` matches a mask and ``sigma`` to those slices: by their labels if they have any,
   and otherwise by position, in the order in which the data was given.
3. ``aligning.py`` reorders all three together, to follow the model's labels or else the first
   slice's. ``labels.py`` has the rule for comparing two sets of labels.

Finally, NaN entries are added to the mask (``gaps.py``). The fit sees only arrays, and the labels
go to the result. The user's data is never modified, and sparse or on-disk data stays that way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .. import _backend as xp
from .._formats.labels import Labels
from .aligning import aligned, warn_of_shuffled_positions
from .annotated import Selection
from .attaching import attached_mask, attached_sigma
from .containers import labelled_slices
from .gaps import checked_mask, with_gaps, with_sigma
from .slices import LabelledSlices
from .stack import Layout, Stack, numbered
from .tables import By as By
from .tables import is_table
from .unfolding import unfolded


@contextmanager
def opened(
    data: Any,
    layout: Layout,
    mask: Any = None,
    sigma: Any = None,
    wanted: Labels | None = None,
    *,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
) -> Iterator[Stack]:
    """Read the data, align it with the ``wanted`` labels of a model, and activate its backend."""
    if isinstance(data, Stack):  # a caller has read it already, along with its mask and sigma
        with xp.using(data.backend):
            yield data
        return
    known = Labels() if wanted is None else wanted
    modes: tuple[int, ...] = ()
    if layout.ragged and by is None:
        data, mask, sigma, modes = unfolded(data, mask, sigma, known)
    slices = labelled_slices(data, layout, known.names, by, Selection(layer, mask_var))
    with xp.using(slices.backend):
        slices = slices.concrete()
        _check_shapes(slices)

        parts = {"data": slices}
        if mask is not None:
            parts["mask"] = attached_mask(mask, slices, known)
        if sigma is not None:
            parts["sigma"] = attached_sigma(sigma, slices, known)

        parts, labels = aligned(parts, known)
        if wanted is not None:
            for axis in sorted(layout.shared(labels).keys() - wanted.keys()):
                warn_of_shuffled_positions(labels[axis], axis)

        stack = replace(parts["data"].stack, labels=labels, modes=modes)
        if sigma is not None:
            stack = with_sigma(stack, parts["sigma"].stack.parts)
        yield with_gaps(stack, None if mask is None else checked_mask(parts["mask"].stack))


@contextmanager
def opened_as_new(
    data: Any,
    layout: Layout,
    mask: Any,
    sigma: Any,
    labels: Labels,
    *,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
) -> Iterator[Stack]:
    """Read new slices for a model with these labels. Without ``by``, one matrix is one slice.

    Along the axes that they share with the model, they take its order and its labels.
    """
    if by is None and is_table(data):
        data, mask, sigma = (None if own is None else [own] for own in (data, mask, sigma))
    shared = layout.shared(labels)
    with opened(data, layout, mask, sigma, shared, by=by, layer=layer, mask_var=mask_var) as stack:
        yield replace(
            stack, labels=Labels(stack.labels | shared, shared.names | stack.labels.names)
        )


def _check_shapes(slices: LabelledSlices) -> None:
    shapes = slices.stack.shapes
    if not shapes:
        raise ValueError("The data is empty: it has no slices.")
    first, ragged = shapes[0], slices.layout.ragged
    for k, (rows, columns) in enumerate(shapes):
        if 0 in (rows, columns):
            raise ValueError(f"The data is empty: {slices.place(k)} has shape {(rows, columns)}.")
        if columns != first[1] or (rows != first[0] and not ragged):
            need = "number of columns" if ragged else "shape (parafac2 allows different row counts)"
            raise ValueError(
                f"Slice {numbered(k, slices.keys)} has shape {(rows, columns)}, but "
                f"{slices.place(0)} has shape {first}. All slices must have the same {need}."
            )
