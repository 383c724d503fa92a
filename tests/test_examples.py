"""The manual's examples run, and their results support what their text says."""

import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import tensorly as tl

import tensorly_paratuck as tlp

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
CLAIMS = {
    "first_fit": lambda v: (
        v["exact"].report.relative_error < 1e-12 < v["model"].report.relative_error < 0.45
    ),
    "plot_serology": lambda v: (
        v["diagnosis"].unique is None and 0.19 < v["model"].report.relative_error ** 2 < 0.21
    ),
    "plot_bikes": lambda v: v["errors"]["tensorly_paratuck"] <= v["errors"]["TensorLy"],
    "plot_calibration": lambda v: (
        v["error"] < 0.01 and tlp.metrics.sum_squared_sines(v["profiles"], v["model"].B) < 0.02
    ),
    "plot_cells": lambda v: (
        v["agreement"].min(skipna=False) > 0.95 and v["adata"].obsm["X_parafac2"].shape == (6000, 3)
    ),
    "plot_flows": lambda v: v["comparison"].best == 3 and v["score"] > 0.95,
    "plot_receiver": lambda v: v["rates"][-1, 0] == 0 < v["rates"][0, 0] <= 1.05 * v["rates"][0, 1],
    "plot_error_rate": lambda v: (
        (v["rates"][1:, 0] < v["rates"][:-1, 0]).all()
        and (v["rates"][:, 0] < 2 * v["rates"][:, 1]).all()
    ),
    "plot_lifting": lambda v: v["error"] < 1e-10 and v["match"] > 0.999,
    "plot_network": lambda v: (
        max(v["sines"]) < 1e-8
        and v["errors"]["rescaled"] < 0.003 < 0.01 < v["errors"]["as returned"]
    ),
    "plot_peaks": lambda v: v["match"] > 0.98,
}

# Rounding decides which of the real data's many minima the starts reach.
MAY_NOT_REPLICATE = {"first_fit", "plot_serology", "plot_bikes"}


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(path):
    with warnings.catch_warnings(record=True) as caught:
        if path.stem in MAY_NOT_REPLICATE:
            warnings.filterwarnings("always", ".*not replicated", tlp.ConvergenceWarning)
        variables = runpy.run_path(str(path))
    if path.stem in MAY_NOT_REPLICATE:
        assert variables["model"].report.replicated == (not caught)
    plt.close("all")
    assert CLAIMS[path.stem](variables)


def test_the_lifting_runs_unchanged_on_every_backend(backend):
    with tl.backend.backend_context(backend.name):
        variables = runpy.run_path(str(EXAMPLES / "plot_lifting.py"))
    plt.close("all")
    assert CLAIMS["plot_lifting"](variables)
    assert backend.owns(variables["model"])
