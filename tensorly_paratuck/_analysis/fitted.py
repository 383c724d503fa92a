"""A fitted model's data, read again under the loss that the fit minimised."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from .._arguments import flag, rank_pair
from .._backend import Array
from .._families import LAYOUTS, check_modes, family_of, solver_of
from .._fitting.options import recorded
from .._fitting.outliers import discounted_count, fitted_values, load_with_outliers, robust_weights
from .._formats.labels import labels_of
from .._formats.report import Report
from .._formats.tensors import Model
from .._input.reading import By, opened
from .._input.stack import Stack
from .._storage.slices import Slices, has_sigma, open_slices
from .._warnings import warn


class FittedData(NamedTuple):
    slices: Slices  # less the model's means, and with all the loss's weights
    robust_weights: list[Array] | None = None  # for each batch, if the loss is robust
    discounted: int = 0  # how many of those are under a half


@contextmanager
def opened_for(
    model: Model,
    data: Any,
    mask: Any,
    sigma: Any,
    by: By,
    *,
    layer: str | None = None,
    mask_var: Any = None,
    weighted: bool = False,
) -> Iterator[Stack]:
    """Data of the model's shape, in the order of its labels and less its means.

    ``weighted`` says that the caller follows the fit's sigma, and so must be given it.
    """
    shapes = family_of(model).shapes(model)
    layout = LAYOUTS[solver_of(model)]
    with opened(
        data, layout, mask, sigma, labels_of(model), by=by, layer=layer, mask_var=mask_var
    ) as stack:
        given = [(rows, stack.shape[2]) for rows in stack.padded_heights or stack.heights]
        if shapes not in (stack.shapes, given):
            raise ValueError(
                f"The model has {len(shapes)} slices, the first of shape {shapes[0]}, but the data "
                f"has {len(given)}, the first of shape {given[0]}. All must match."
            )
        check_modes(model, stack)
        options = recorded(model)
        if options.get("mask") and mask is None and stack.missing < model.report.missing:
            warn(
                "The fit had a mask, but this call has none, so the entries that it hid count as "
                "data. Pass the same mask, or a mask of ones if they should count.",
                UserWarning,
            )
        if weighted and options.get("sigma") and sigma is None and not has_sigma(stack):
            warn(
                "The fit had a sigma, but this call has none, so all entries count as equally "
                "noisy. Pass the same sigma, or sigma=1 if they should.",
                UserWarning,
            )
        yield stack.less_means_of(model)


@contextmanager
def fitted_data(
    model: Model,
    data: Any,
    *,
    mask: Any = None,
    sigma: Any = None,
    robust: bool | None = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    full_rank: bool = False,
) -> Iterator[FittedData]:
    """The same, weighted as in the fit. ``robust=None`` follows the fit.

    With ``full_rank``, ragged slices with fewer rows than the rank get the rest as missing.
    """
    was_robust = recorded(model).get("robust")
    with opened_for(
        model, data, mask, sigma, by, layer=layer, mask_var=mask_var, weighted=True
    ) as stack:
        least_rows = (max(rank_pair(model.rank)) if full_rank else 1) if stack.layout.ragged else 0
        if not (was_robust if robust is None else flag(robust, "robust")):
            yield FittedData(open_slices(stack, least_rows))
            return
        # The data of a robust fit was dense and in memory then, so it can be again.
        stack = replace(stack, whole=True) if was_robust else stack.needing_memory("robust=True")
        slices = load_with_outliers(stack, least_rows)
        weights = robust_weights(slices, fitted_values(*family_of(model).sides(model, slices)))
        discounted = discounted_count(weights)
        yield FittedData(slices.reweighted(weights) if discounted else slices, weights, discounted)


def refuse_flexible(model: Model, function: str) -> None:
    """For a function that rests on the equations of an exact PARAFAC2."""
    if getattr(model, "_flexible_profiles", None):
        raise ValueError(
            f"{function} needs an exact PARAFAC2, but this model was fitted with coupling, which "
            "frees the profiles. Use stability(data, model), or fit without coupling."
        )


def unreplicated(model: Model) -> str | None:
    """A sentence for the checks that look only near the fit, if no other start reached it."""
    report: Report | None = getattr(model, "report", None)
    if report is None or report.replicated is not False:
        return None
    agreement = "" if report.agreement is None else f" (agreement {report.agreement:.2f})"
    return (
        f"The fit was not replicated by another start{agreement}, so quite different factors may "
        "fit as well."
    )
