"""Figures of a fit's convergence and of the results of the analysis functions."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.diagnosis import Diagnosis, diagnose
from .._analysis.residuals import Residuals
from .._analysis.residuals import residuals as residuals_of
from .._analysis.selection import RankComparison
from .._analysis.stability import RECURS, Stability
from .._formats.report import Report
from .._formats.tensors import Model
from ._axes import Axis
from ._layout import grid, mosaic
from ._panels import components
from ._ticks import FONT, depth, label_axis, texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED = 25  # outlying slices
FLOOR = 1e-17  # the value at which zeros are drawn on a logarithmic axis


def residuals(found: Residuals | Any, model: Model | None = None, **options: Any) -> "Figure":
    """Draw each slice's leverage against its error, and name the outlying slices.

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
        raise TypeError("Expected a model from one of the solvers, since only those have a report.")
    figure, axes = mosaic("ES", 10, 3.8)
    errors = np.maximum(report.errors, FLOOR)
    finals = np.maximum(report.start_errors, FLOOR)
    axes["E"].plot(errors, ".-")
    axes["E"].set(title=f"Winning start: {report.start}", xlabel="iteration")
    for kind in dict.fromkeys(report.starts):
        chosen = np.flatnonzero(np.array(report.starts) == kind)
        axes["S"].plot(chosen + 1, finals[chosen], "o", label=kind)
    axes["S"].set(title="Final error of each start", xlabel="start")
    axes["S"].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    for ax, values in zip(axes.values(), (errors, finals[np.isfinite(finals)]), strict=True):
        ax.set(ylabel="relative error", yscale=_scale(values))
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return figure


def ranks(comparison: RankComparison) -> "Figure":
    """Draw the result of :func:`~tensorly_paratuck.compare_ranks`, with the best candidate marked.

    The x axis shows what was compared: the ranks, the strengths of a penalty, or both. A cross
    marks a fit that is degenerate or has not converged.
    """
    _expect(comparison, RankComparison, "the result of compare_ranks")
    errors = np.maximum([comparison.errors, comparison.held_out_errors], FLOOR)
    sizes = [np.sum(model.rank) for model in comparison.models]
    consistencies = np.maximum(comparison.core_consistencies or (), 0)
    panels = {  # by title: the values, their unit and their upper limit
        "Reliable components": (comparison.n_reliable, "number", max(sizes)),
        "Agreement between halves": (comparison.agreements, "mean cosine", 1),
        "Core consistency": (consistencies, "per cent, cut off at 0", 100),
    }
    panels = {title: panel for title, panel in panels.items() if len(panel[0])}
    axis, marker = _candidates(comparison)
    figure, axes = grid(["Error", *panels], 4, 3.2 + depth(axis))
    axes["Error"].plot(errors.T, marker, label=["fit", "held out"])
    axes["Error"].set(title="Error", ylabel="relative error", yscale=_scale(errors))
    if unsound := [at for at, problem in enumerate(comparison.problems) if problem]:
        problems = " or ".join(sorted(set(comparison.problems) - {""}))
        axes["Error"].plot(unsound, errors[1, unsound], "kx", markersize=10, label=problems)
    for title, (values, unit, top) in panels.items():
        axes[title].plot(values, marker, color="C2")
        axes[title].set(title=title, ylabel=unit, ylim=(-0.05 * top, 1.05 * top))
        axes[title].locator_params(axis="y", integer=unit == "number")
    best = comparison.best_index or comparison.ranks.index(comparison.best)
    for ax in axes.values():
        ax.axvline(best, color="C3", linestyle="--", label="best")
        label_axis(ax, axis)
    axes["Error"].legend(fontsize="small")
    return figure


def _candidates(comparison: RankComparison) -> tuple[Axis, str]:
    """The axis of whatever differs between the candidates, and a line style that suits it."""
    options: dict[str, Any] = {"rank": comparison.ranks}
    options |= {x: [own[x] for own in comparison.settings] for x in (*comparison.settings, {})[0]}
    names = [name for name, own in options.items() if len(set(map(repr, own))) > 1] or ["rank"]
    if len(names) == 1:
        return Axis(names[0], list(options[names[0]])), "o-"
    return Axis(", ".join(names), list(zip(*map(options.get, names), strict=True))), "o"


def stability(result: Stability) -> "Figure":
    """Draw the result of :func:`~tensorly_paratuck.stability`, with a panel for each factor.

    Each point is a component's similarity to its match in one refit. A component recurs in the
    refits above the dashed line. Reliable components are blue dots, and the others red crosses.
    """
    _expect(result, Stability, "the result of stability")
    most = max(found.shape[1] for found in result.similarities.values())
    figure, axes = grid(list(result.similarities), max(4, 1 + 0.35 * most))
    lowest = min(0.8, *(found.min() for found in result.similarities.values()))
    for name, found in result.similarities.items():
        ax, reliable = axes[name], result.reliable[name]
        places = np.add.outer(np.linspace(-0.25, 0.25, len(found)), np.arange(len(reliable)))
        for chosen, marker in [(reliable, "C0o"), (~reliable, "C3x")]:
            ax.plot(places[:, chosen].ravel(), found[:, chosen].ravel(), marker, markersize=3)
        ax.axhline(RECURS, color="0.4", linestyle="--", linewidth=0.8)
        title = f"{name}: {reliable.sum()} of {len(reliable)} reliable"
        ax.set(title=title, ylabel="cosine with the refit", ylim=(lowest - 0.02, 1.02))
        label_axis(ax, components(len(reliable)))
    return figure


def _expect(value: object, kind: type, what: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected {what}, but got {type(value).__name__}.")


def _scale(values: np.ndarray) -> str:
    return "log" if values.max() > 10 * values.min() else "linear"
