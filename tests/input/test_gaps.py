"""NaN, padding and centring."""

import numpy as np
import pandas as pd
import pytest

import tensorly_paratuck as tlp

from ..cases import MODELS, as_slices, error, noisy, parafac2_slices, planted
from .samples import SLICES, TABLES


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nan_counts_as_missing(backend, name):
    solver, tensor, _ = planted(name)
    gaps = np.random.default_rng(0).random(tensor.shape) < 0.05
    model = solver(backend(np.where(gaps, np.nan, tensor)), n_starts=2)
    assert error(as_slices(name, tensor), model) < 1e-6
    assert model.report.missing == gaps.mean()
    assert f"Missing entries: {100 * gaps.mean():.3g}%" in str(model.report)


def test_nullable_columns_and_masks_made_from_them():
    tables = [table.convert_dtypes() for table in TABLES]
    tables[2].iloc[1, 1] = pd.NA
    masks = [None, [np.isfinite(t) for t in tables], [t.notna() for t in tables]]
    reports = [tlp.parafac2(tables, 3, mask=mask, n_starts=1).report for mask in masks]
    assert reports[0].errors == reports[1].errors == reports[2].errors
    assert reports[0].missing == 1 / sum(X.size for X in SLICES)


@pytest.mark.slow
def test_trailing_nan_rows_are_padding(backend):
    padded = np.array([np.vstack([X, np.full((25 - len(X), 9), np.nan)]) for X in SLICES])
    model, plain = (
        tlp.parafac2(backend(padded), 3, mask=np.isfinite(padded)),
        tlp.parafac2(SLICES, 3),
    )
    assert model.report.relative_error == pytest.approx(plain.report.relative_error)
    assert model.report.missing == 0
    for P, short in zip(model.projections, plain.projections, strict=True):
        np.testing.assert_allclose(P, np.vstack([short, np.zeros((25 - len(short), 3))]), atol=1e-4)
    assert tlp.metrics.relative_error(backend(padded), model) == pytest.approx(error(SLICES, plain))


@pytest.mark.slow
def test_centring(backend):
    shifted = [X + np.arange(9) for X in noisy(parafac2_slices()[0], 35)]
    means = np.concatenate(shifted).mean(0)
    model = tlp.parafac2(backend(shifted), 3, center=True, n_starts=1)
    np.testing.assert_allclose(model.means, means)
    assert model.report.relative_error == pytest.approx(error([X - means for X in shifted], model))
    new = tlp.project(model, backend(shifted[:3]))
    np.testing.assert_allclose(new.means, means)
    np.testing.assert_allclose(new.factors[0], model.factors[0][:3], atol=1e-3)
