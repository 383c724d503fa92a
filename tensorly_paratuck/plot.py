"""Figures of decompositions and of their analysis. These need Matplotlib.

Each function returns a ``matplotlib.figure.Figure``; show it with ``plt.show()`` or write it
with ``figure.savefig(path)``.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from . import _backend as xp
from ._analysis.diagnosis import Diagnosis, diagnose
from ._analysis.residuals import Residuals
from ._analysis.residuals import residuals as residuals_of
from ._analysis.selection import RankComparison
from ._formats.report import Report
from ._formats.tensors import DedicomTensor, Model, check_model
from ._input.ticks import Axis, axes_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "factors", "profiles", "ranks", "residuals", "spectra"]

BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small", "frameon": False}
COVERING = 1.96  # standard errors that cover 95% of a normal distribution
MOST_TICKS = 25
MOST_PROFILES = 30  # PARAFAC2 slices whose profiles are drawn


def factors(
    model: Model, labels: Any = None, *, errors: Mapping[str, Any] | None = None
) -> "Figure":
    """Draw the shared factors, F as a heat map, and the weights along the slices.

    For PARAFAC2 the heat map is BᵀB, and a further panel has the profiles ``P_k B``. Complex
    factors are drawn by magnitude.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    labels : optional
        In place of the model's own: labelled data, such as a ``DataArray`` or a list of
        ``DataFrame``; or a dict with any of ``"rows"``, ``"columns"`` and ``"slices"``; or one
        sequence or ``None`` per axis of the data.
    errors : dict, optional
        The result of :func:`~tensorly_paratuck.standard_errors`. Bands show 1.96 of them each way,
        and a cross marks an entry that is not determined.
    """
    ragged = isinstance(check_model(model), Parafac2Tensor)
    rows, columns, slices = axes_of(model, labels, ragged)
    spread = {name: xp.to_numpy(values) for name, values in (errors or {}).items()}
    spread |= {name: spread[name].T for name in "GH" if name in spread}
    if ragged:
        return _parafac2_factors(model, columns, slices, spread)
    A, B, F, G, H = map(xp.to_numpy, model._five())
    if isinstance(model, DedicomTensor):
        figure, axes = _mosaic("AF;GG", 11, 6.5)
    else:
        figure, axes = _mosaic("AABBFF;GGGHHH", 13, 6.5)
        _lines(axes["B"], B, "B", columns, spread)
        _lines(axes["H"], H.T, "H", slices, spread)
    _lines(axes["A"], A, "A", rows, spread)
    _lines(axes["G"], G.T, "G", slices, spread)
    _heat_map(
        axes["F"],
        F,
        "F",
        "component of A",
        f"component of {'B' if 'B' in axes else 'A'}",
        spread.get("F"),
    )
    return figure


def profiles(model: Parafac2Tensor, labels: Any = None) -> "Figure":
    """Draw each PARAFAC2 component's profiles over all the slices, coloured by slice.

    ``labels`` is as for :func:`factors`.
    """
    if not isinstance(model, Parafac2Tensor):
        raise TypeError(f"Only PARAFAC2 has profiles, but got {type(model).__name__}.")
    rows, _, slices = axes_of(model, labels, ragged=True)
    found = _profiles(model)
    figure, axes = _grid([f"component {r}" for r in range(model.rank)])
    from matplotlib.collections import LineCollection

    for r, (title, ax) in enumerate(axes.items()):
        curves = [np.c_[np.arange(len(N)), N[:, r]] for N in found]
        lines = LineCollection(curves, array=np.arange(len(found)), linewidths=0.8)
        ax.add_collection(lines)
        ax.autoscale()
        ax.set_title(title)
        _ticks(ax, rows)
    bar = figure.colorbar(lines, ax=list(axes.values()), location="bottom", aspect=50)
    _ticks(bar.ax, slices)
    return figure


def residuals(found: Residuals | Any, model: Model | None = None) -> "Figure":
    """Draw each slice's leverage against its error, and name the slices that do not belong.

    Takes the result of :func:`~tensorly_paratuck.residuals`, or its arguments ``(data, model)``.
    """
    found = found if model is None else residuals_of(found, model)
    _expect(found, Residuals, "the result of residuals")
    figure, axes = _mosaic("R", 6, 4.2)
    ax, names = axes["R"], found.labels.slices if found.labels else None
    ax.plot(found.leverage, found.slices, "o", markersize=4)
    ax.plot(found.leverage[found.outliers], found.slices[found.outliers], "o", color="C3")
    for k in found.outliers[:MOST_TICKS]:
        place, text = (found.leverage[k], found.slices[k]), str(names[k] if names else k)
        ax.annotate(text, place, xytext=(4, 4), textcoords="offset points", parse_math=False)
    ax.set(title="Slices", xlabel="leverage", ylabel="relative error")
    return figure


def spectra(diagnosis: Diagnosis | Any, model: Model | None = None) -> "Figure":
    """Draw the singular values behind a diagnosis, with each expected gap marked.

    Takes the result of :func:`~tensorly_paratuck.diagnose`, or its arguments ``(tensor, model)``.
    """
    diagnosis = diagnosis if model is None else diagnose(diagnosis, model)
    _expect(diagnosis, Diagnosis, "the result of diagnose")
    figure, axes = _grid(list(diagnosis.spectra))
    for name, values in diagnosis.spectra.items():
        rank, ax = diagnosis.expected_ranks[name], axes[name]
        ax.semilogy(np.arange(1, len(values) + 1), np.maximum(values, 1e-17), ".")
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
    figure, axes = _mosaic("ES", 10, 3.8)
    errors, finals = np.maximum(report.errors, 1e-17), np.maximum(report.start_errors, 1e-17)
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
    figure, axes = _mosaic("EAC" if comparison.core_consistencies else "EA", 11, 3.8)
    errors = np.maximum([comparison.errors, comparison.held_out_errors], 1e-17)
    axes["E"].plot(errors.T, "o-", label=["fit", "held out"])
    axes["E"].set(title="Error", ylabel="relative error", yscale=_scale(errors))
    axes["A"].plot(comparison.agreements, "o-", color="C2")
    axes["A"].set(title="Agreement between halves", ylabel="mean cosine", ylim=(0, 1.05))
    if comparison.core_consistencies:
        axes["C"].plot(np.maximum(comparison.core_consistencies, 0), "o-", color="C4")
        axes["C"].set(title="Core consistency", ylabel="per cent, cut off at 0", ylim=(-5, 105))
    for ax in axes.values():
        ax.axvline(comparison.ranks.index(comparison.best), color="C3", ls="--", label="best")
        _ticks(ax, Axis("rank", list(comparison.ranks)))
    axes["E"].legend()
    return figure


def _expect(value: object, kind: type, what: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"Expected {what}, but got {type(value).__name__}.")


def _mosaic(layout: Any, width: float, height: float) -> tuple["Figure", Mapping[Any, Any]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return plt.subplot_mosaic(layout, figsize=(width, height), layout="constrained")


def _grid(names: list[str]) -> tuple["Figure", Mapping[Any, Any]]:
    across = min(len(names), max(3, math.isqrt(len(names))))
    down = math.ceil(len(names) / across)
    cells = [*names, *"." * (across * down - len(names))]
    grid = [cells[at : at + across] for at in range(0, len(cells), across)]
    return _mosaic(grid, 4 * across, 3.2 * down)


def _scale(values: np.ndarray) -> str:
    return "log" if values.max() > 10 * values.min() else "linear"


def _real(values: np.ndarray, title: str) -> tuple[np.ndarray, str]:
    return (abs(values), f"|{title}|") if np.iscomplexobj(values) else (values, title)


def _lines(
    ax: Any, columns: np.ndarray, title: str, labels: Axis, errors: Mapping[str, Any]
) -> None:
    if labels.ticks is not None and len(labels.ticks) != len(columns):
        raise ValueError(f"{title} needs {len(columns)} labels, but got {len(labels.ticks)}.")
    spread = errors.get(title)
    if spread is not None and spread.shape != columns.shape:
        raise ValueError(f"The errors of {title} must have its shape, but have {spread.shape}.")
    columns, title = _real(columns, title)
    ax.axhline(0, color="0.85", linewidth=0.8)
    few = len(columns) <= 60
    for r, column in enumerate(columns.T):
        style = {"linewidth": 1, "alpha": 1 if few else 0.7, "label": str(r)}
        (line,) = ax.plot(column, ".-" if few else "-", **style)
        if spread is not None:
            _band(ax, column, COVERING * spread[:, r], line.get_color())
    ax.set_title(title)
    ax.legend(**BESIDE, handlelength=1, ncols=1 + r // 10)
    _ticks(ax, labels)


def _band(ax: Any, values: np.ndarray, reach: np.ndarray, colour: str) -> None:
    places, loose = np.arange(len(values)), np.isinf(reach)
    reach = np.where(loose, np.nan, reach)
    ax.fill_between(places, values - reach, values + reach, color=colour, alpha=0.25, linewidth=0)
    if loose.any():
        ax.scatter(places[loose], values[loose], marker="x", color=colour)


def _ticks(ax: Any, labels: Axis) -> None:
    ax.set_xlabel(labels.title, parse_math=False)
    if labels.ticks is None:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return
    step = 1 if len(labels.ticks) <= MOST_TICKS else math.ceil(len(labels.ticks) / 10)
    texts = [str(tick) for tick in labels.ticks[::step]]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 40 else {}
    ax.set_xticks(
        range(0, len(labels.ticks), step), texts, fontsize="small", parse_math=False, **slant
    )


def _heat_map(
    ax: Any,
    matrix: np.ndarray,
    title: str,
    rows: str,
    columns: str,
    errors: np.ndarray | None = None,
) -> None:
    values, title = _real(matrix, title)
    top = float(abs(values).max()) or 1.0
    image = ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto")
    ax.figure.colorbar(image, ax=ax)
    ax.set(title=title, xlabel=columns, ylabel=rows)
    ax.set(xticks=range(values.shape[1]), yticks=range(values.shape[0]))
    for (r, s), value in np.ndenumerate(values) if values.size <= 36 else ():
        colour = "white" if abs(value) > 0.6 * top else "black"
        text = f"{value:.3g}" + ("" if errors is None else f"\n± {COVERING * errors[r, s]:.2g}")
        ax.text(s, r, text, ha="center", va="center", color=colour, fontsize="small")


def _profiles(model: Parafac2Tensor) -> list[np.ndarray]:
    own = getattr(model, "profiles", None) or [P @ model.factors[1] for P in model.projections]
    return [xp.to_numpy(N) for N in own]


def _parafac2_factors(
    model: Parafac2Tensor, columns: Axis, slices: Axis, errors: Mapping[str, Any]
) -> "Figure":
    A, B, C = map(xp.to_numpy, model.factors)
    figure, axes = _mosaic("CCB;APP", 13, 6.5)
    _lines(axes["C"], C, "C", columns, errors)
    weights = xp.to_numpy(model.weights)
    _lines(
        axes["A"], A * weights, "A", slices, {"A": errors["A"] * weights} if "A" in errors else {}
    )
    _heat_map(axes["B"], B.T @ B, "BᵀB", "component", "component")
    shown = _profiles(model)[:: math.ceil(len(A) / MOST_PROFILES)]
    for P in shown:
        axes["P"].set_prop_cycle(None)
        axes["P"].plot(P, linewidth=0.8, alpha=max(0.3, len(shown) ** -0.5))
    axes["P"].set(title=f"Profiles $P_k B$ of {len(shown)} slices", xlabel="row")
    return figure
