"""Figures of decompositions and of their analysis. These need Matplotlib.

Each function returns a ``matplotlib.figure.Figure``; show it with ``plt.show()`` or write it
with ``figure.savefig(path)``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorly.parafac2_tensor import Parafac2Tensor

from . import _backend as xp
from ._analysis.diagnosis import Diagnosis, diagnose
from ._analysis.selection import RankComparison
from ._data.labels import Labels, read_labels
from ._formats.report import Report
from ._formats.tensors import DedicomTensor, Model, check_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "factors", "ranks", "spectra"]

BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small", "frameon": False}
MOST_TICKS = 25
MOST_PROFILES = 30  # PARAFAC2 slices whose profiles are drawn


def factors(model: Model, labels: Any = None) -> "Figure":
    """Draw the shared factors, F as a heat map, and the weights along the slices.

    For PARAFAC2 the heat map is BᵀB, and a further panel has the profiles ``P_k B``. Complex
    factors are drawn by magnitude.

    Parameters
    ----------
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    labels : optional
        The data itself, if it is an xarray ``DataArray`` or a list of pandas ``DataFrame``; or a
        dict with any of ``"rows"``, ``"columns"`` and ``"slices"``; or one sequence or ``None``
        per axis of the data.
    """
    ragged = isinstance(check_model(model), Parafac2Tensor)
    rows, columns, slices = read_labels(labels, slices_first=ragged)
    if ragged:
        return _parafac2_factors(model, columns, slices)
    A, B, F, G, H = map(xp.to_numpy, model._five())
    if isinstance(model, DedicomTensor):
        figure, axes = _mosaic("AF;GG", 11, 6.5)
    else:
        figure, axes = _mosaic("AABBFF;GGGHHH", 13, 6.5)
        _lines(axes["B"], B, "B", columns)
        _lines(axes["H"], H.T, "H", slices)
    _lines(axes["A"], A, "A", rows)
    _lines(axes["G"], G.T, "G", slices)
    _heat_map(axes["F"], F, "F", "component of A", f"component of {'B' if 'B' in axes else 'A'}")
    return figure


def spectra(diagnosis: Diagnosis | Any, model: Model | None = None) -> "Figure":
    """Draw the singular values behind a diagnosis, with each expected gap marked.

    Takes the result of :func:`~tensorly_paratuck.diagnose`, or its arguments ``(tensor, model)``.
    """
    diagnosis = diagnosis if model is None else diagnose(diagnosis, model)
    _expect(diagnosis, Diagnosis, "the result of diagnose")
    names = list(diagnosis.spectra)
    across = min(len(names), 3)
    down = math.ceil(len(names) / across)
    cells = [*names, *"." * (across * down - len(names))]
    grid = [cells[at : at + across] for at in range(0, len(cells), across)]
    figure, axes = _mosaic(grid, 4 * across, 3.2 * down)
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
    figure, axes = _mosaic("EA", 10, 3.8)
    errors = np.maximum([comparison.errors, comparison.held_out_errors], 1e-17)
    axes["E"].plot(errors.T, "o-", label=["fit", "held out"])
    axes["E"].set(title="Error", ylabel="relative error", yscale=_scale(errors))
    axes["A"].plot(comparison.agreements, "o-", color="C2")
    axes["A"].set(title="Agreement between halves", ylabel="mean cosine", ylim=(0, 1.05))
    for ax in axes.values():
        ax.axvline(comparison.ranks.index(comparison.best), color="C3", ls="--", label="best")
        _ticks(ax, Labels("rank", list(comparison.ranks)))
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


def _scale(values: np.ndarray) -> str:
    return "log" if values.max() > 10 * values.min() else "linear"


def _real(values: np.ndarray, title: str) -> tuple[np.ndarray, str]:
    return (abs(values), f"|{title}|") if np.iscomplexobj(values) else (values, title)


def _lines(ax: Any, columns: np.ndarray, title: str, labels: Labels) -> None:
    if labels.ticks is not None and len(labels.ticks) != len(columns):
        raise ValueError(f"{title} needs {len(columns)} labels, but got {len(labels.ticks)}.")
    columns, title = _real(columns, title)
    ax.axhline(0, color="0.85", linewidth=0.8)
    few = len(columns) <= 60
    for r, column in enumerate(columns.T):
        ax.plot(column, ".-" if few else "-", linewidth=1, alpha=1 if few else 0.7, label=str(r))
    ax.set_title(title)
    ax.legend(**BESIDE, handlelength=1, ncols=1 + r // 10)
    _ticks(ax, labels)


def _ticks(ax: Any, labels: Labels) -> None:
    ax.set_xlabel(labels.title)
    if labels.ticks is None:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return
    step = 1 if len(labels.ticks) <= MOST_TICKS else math.ceil(len(labels.ticks) / 10)
    texts = [str(tick) for tick in labels.ticks[::step]]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 40 else {}
    ax.set_xticks(
        range(0, len(labels.ticks), step), texts, fontsize="small", parse_math=False, **slant
    )


def _heat_map(ax: Any, matrix: np.ndarray, title: str, rows: str, columns: str) -> None:
    values, title = _real(matrix, title)
    top = float(abs(values).max()) or 1.0
    image = ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto")
    ax.figure.colorbar(image, ax=ax)
    ax.set(title=title, xlabel=columns, ylabel=rows)
    ax.set(xticks=range(values.shape[1]), yticks=range(values.shape[0]))
    for (r, s), value in np.ndenumerate(values) if values.size <= 36 else ():
        colour = "white" if abs(value) > 0.6 * top else "black"
        ax.text(s, r, f"{value:.3g}", ha="center", va="center", color=colour, fontsize="small")


def _parafac2_factors(model: Parafac2Tensor, columns: Labels, slices: Labels) -> "Figure":
    A, B, C = map(xp.to_numpy, model.factors)
    figure, axes = _mosaic("CCB;APP", 13, 6.5)
    _lines(axes["C"], C, "C", columns)
    _lines(axes["A"], A * xp.to_numpy(model.weights), "A", slices)
    _heat_map(axes["B"], B.T @ B, "BᵀB", "component", "component")
    shown: Sequence[Any] = model.projections[:: math.ceil(len(A) / MOST_PROFILES)]
    for P in shown:
        axes["P"].set_prop_cycle(None)
        axes["P"].plot(xp.to_numpy(P) @ B, linewidth=0.8, alpha=max(0.3, len(shown) ** -0.5))
    axes["P"].set(title=f"Profiles $P_k B$ of {len(shown)} slices", xlabel="row")
    return figure
