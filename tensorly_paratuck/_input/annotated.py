"""The part of an AnnData that ``layer`` and ``mask_var`` select, as in scanpy."""

from typing import Any, NamedTuple

import numpy as np

from .arrays import is_anndata, unwrapped
from .labels import Labelled, order_of, picked


class Selection(NamedTuple):
    """Which matrix of an AnnData to read, and which of its variables. The default is all of X."""

    layer: str | None = None
    mask_var: Any = None

    def read(self, value: Any, what: str) -> Labelled:
        """The selected values with their labels."""
        if not (self.layer is self.mask_var is None or is_anndata(value)):
            raise TypeError(
                f"{what} has type {type(value).__name__}, but layer and mask_var select from an "
                "AnnData. Leave them out."
            )
        if isinstance(value, Labelled):
            return value
        table = Labelled.around(unwrapped(self.source(value), what), value)
        if self.mask_var is None:
            return table
        kept = self.columns(value)
        return table.with_labels(1, picked(table.labels[1], kept))._replace(
            array=table.array[:, kept]
        )

    def source(self, adata: Any) -> Any:
        """The selected layer, or else the AnnData itself."""
        layers = getattr(adata, "layers", {})  # ``raw`` has none
        return adata if self.layer is None else _entry(layers, self.layer, "layer", "layers")

    def columns(self, adata: Any) -> list[int]:
        """The positions of the selected variables, in increasing order."""
        mask = [True] * adata.n_vars if self.mask_var is None else self.mask_var
        if isinstance(mask, str):
            mask = _entry(adata.var, mask, "mask_var", "var")
        flags = np.asarray(mask)
        if flags.dtype != bool or flags.shape != (adata.n_vars,) or not flags.any():
            raise ValueError(
                f"mask_var must hold True or False for each of the {adata.n_vars} variables, and "
                f"select at least one. It has shape {flags.shape} and dtype {flags.dtype}."
            )
        order = order_of(
            Labelled.around(flags, mask).labels[0], adata.var_names.tolist(), "mask_var"
        )
        return np.flatnonzero(picked(flags, order)).tolist()


def _entry(entries: Any, name: str, option: str, place: str) -> Any:
    if name not in entries:
        raise ValueError(
            f"{option} is {name!r}, which is not in the AnnData's {place}. "
            f"Choose one of {list(entries)}, or leave {option} out."
        )
    return entries[name]
