"""Figures of how a fit went, and of what the analysis found."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.diagnosis import Diagnosis, diagnose
from .._analysis.residuals import Residuals
from .._analysis.residuals import residuals as residuals_of
from .._analysis.selection import RankComparison
from .._formats.report import Report
from .._formats.tensors import Model
from ._axes import Axis
from ._layout import BESIDE, grid, mosaic
from ._ticks import FONT, label_axis, texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 25  # outlying slices
FLOOR = 1e-17  # at which a logarithmic axis draws zeros


def residuals(found: Residuals | Any, model: Model | None = None, **options: Any) -> "Figure":
    """Draw each slice's leverage against its error, and name the slices that do not belong.

    Takes the result of :func:`~tensorly_paratuck.residuals`, or its arguments ``(data, model)``
    and its options, such as ``mask`` and ``by``.
    """
    if model is not None or options:
        found = residuals_of(found, model, **options)
    _expect(found, Residuals, "the result of residuals")
    figure, axes = mosaic("R", 6, 4.2)
    ax = axes["R"]
    names = texts((found.labels and found.labels.slices) or range(len(found.slices)))
    ax.plot(found.leverage, found.slices, "o", markersize=4)
    ax.plot(found.leverage[found.outliers], found.slices[found.outliers], "o", color="C3")
    for k in found.outliers[:MOST_NAMED]:
        place = found.leverage[k], found.slices[k]
        ax.annotate(names[k], place, xytext=(4, 4), textcoords="offset points", **FONT)
    ax.set(title="Slices", xlabel="leverage", ylabel="relative error")
    return figure


def spectra(diagnosis: Diagnosis | Any, model: Model | None = None, **options: Any) -> "Figure":
    """Draw the singular values behind a diagnosis, with each expected gap marked.

    Takes the result of :func:`~tensorly_paratuck.diagnose`, or its arguments ``(tensor, model)``
    and its options, such as ``mask`` and ``by``.
    """
    if model is not None or options:
        diagnosis = diagnose(diagnosis, model, **options)
    _expect(diagnosis, Diagnosis, "the result of diagnose")
    figure, axes = grid(list(diagnosis.spectra))
    for name, values in diagnosis.spectra.items():
        ax = axes[name]
        rank = diagnosis.expected_ranks[name]
        ax.semilogy(np.arange(1, len(values) + 1), np.maximum(values, FLOOR), ".")
        ax.axvline(rank + 0.5, color="C3", linestyle="--", label=f"expected rank {rank}")
        title = f"{name}: gap {diagnosis.gaps[name]:.3g}"
        ax.set(title=title, xlabel="index", ylabel="relative singular value")
        ax.locator_params(axis="x", integer=True)
        ax.legend(fontsize="small")
    return figure


def convergence(model: Model | Report) -> "Figure":
    """Draw the winning start's error by iteration, and the last error of every start."""
    report = model if isinstance(model, Report) else getattr(model, "report", None)
    if report is None:
        raise TypeError("Expected a model from one of the solvers: no other has a report to draw.")
    figure, axes = mosaic("ES", 10, 3.8)
    errors = np.maximum(report.errors, FLOOR)
    finals = np.maximum(report.start_errors, FLOOR)
    axes["E"].plot(errors, ".-")
    axes["E"].set(title=f"Winning start: {report.start}", xlabel="iteration")
    for kind in dict.fromkeys(report.starts):
        chosen = np.flatnonzero(np.array(report.starts) == kind)
        axes["S"].plot(chosen + 1, finals[chosen], "o", label=kind)
    axes["S"].set(title="Where each start ended", xlabel="start")
    axes["S"].legend(**BESIDE)
    for ax, values in zip(axes.values(), (errors, finals[np.isfinite(finals)]), strict=True):
        ax.set(ylabel="relative error", yscale=_scale(values))
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def ranks(comparison: RankComparison) -> "Figure":
    """Draw the result of :func:`~tensorly_paratuck.compare_ranks`, with the best rank marked."""
    _expect(comparison, RankComparison, "the result of compare_ranks")
    figure, axes = mosaic("EAC" if comparison.core_consistencies else "EA", 11, 3.8)
    errors = np.maximum([comparison.errors, comparison.held_out_errors], FLOOR)
    axes["E"].plot(errors.T, "o-", label=["fit", "held out"])
    axes["E"].set(title="Error", ylabel="relative error", yscale=_scale(errors))
    axes["A"].plot(comparison.agreements, "o-", color="C2")
    axes["A"].set(title="Agreement between halves", ylabel="mean cosine", ylim=(0, 1.05))
    if comparison.core_consistencies:
        axes["C"].plot(np.maximum(comparison.core_consistencies, 0), "o-", color="C4")
        axes["C"].set(title="Core consistency", ylabel="per cent, cut off at 0", ylim=(-5, 105))
    for ax in axes.values():
        ax.axvline(comparison.ranks.index(comparison.best), color="C3", ls="--", label="best")
        label_axis(ax, Axis("rank", list(comparison.ranks)))
    axes["E"].legend()
    return figure


def _expect(value: object, kind: type, what: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected {what}, but got {type(value).__name__}.")


def _scale(values: np.ndarray) -> str:
    return "log" if values.max() > 10 * values.min() else "linear"
