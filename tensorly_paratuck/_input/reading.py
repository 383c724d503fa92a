"""From what the user passes to a checked and aligned ``Stack``, in three stops.

1. ``containers.py``: any container becomes slices with labels. A DataFrame in a list or a mapping
   is one slice: its values become a matrix, with NaN for what is missing, and its index and columns
   become that matrix's labels. A column that is not numeric is refused. With ``by``, one DataFrame
   is all the data: the key column is taken out, and the rows of each key become a slice
   (``tables.py``). A ``groupby`` gives the same (``groups.py``).
2. ``attaching.py``: a mask and ``sigma`` are laid over those slices: by their labels if they have
   any, and otherwise by position, in the order in which the data was given.
3. ``aligning.py``: one order is found, that of the model's labels or else of the first slice's, and
   the three are put in it together. The same labels in another order are aligned, and any others
   are read by position, with a warning if that may be wrong (``labels.py``).

NaN then joins the mask (``gaps.py``). The fit sees arrays alone, and the result gets the labels.
Nothing is written to the user's data, and what is sparse or on disk stays so.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from .. import _backend as xp
from .._formats.labels import Labels
from .aligning import common_order
from .annotated import Selection
from .attaching import attached_mask, attached_sigma
from .containers import labelled_slices
from .gaps import checked_mask, with_gaps
from .noise import with_sigma
from .slices import LabelledSlices
from .stack import Layout, Stack, numbered
from .tables import By, is_table

__all__ = ["By", "opened", "opened_as_new"]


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
    """The data with its backend active, aligned with the ``wanted`` labels of a model."""
    if isinstance(data, Stack):  # read already, by a function that passes it on, mask and all
        with xp.using(data.backend):
            yield data
        return
    known = Labels() if wanted is None else wanted
    slices = labelled_slices(data, layout, known.names, by, Selection(layer, mask_var))
    with xp.using(slices.backend):
        slices = slices.concrete()
        _check_shapes(slices)

        masks = None if mask is None else attached_mask(mask, slices, known)
        sigmas = None if sigma is None else attached_sigma(sigma, slices, known)

        order, labels = common_order(slices, wanted)
        stack = replace(slices.arranged(order).stack, labels=labels)
        if sigmas is not None:
            stack = with_sigma(stack, sigmas.arranged(order).stack.parts)
        observed = None if masks is None else checked_mask(masks.arranged(order).stack)

        yield with_gaps(stack, observed)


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
    """Further slices for a model with these labels. Without ``by``, a lone matrix is one slice.

    Along the axes that they share with the model, they get its order and its labels.
    """
    if by is None and is_table(data):
        data = [data]
        mask = None if mask is None else [mask]
        sigma = None if sigma is None else [sigma]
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
