"""A fit's options hold in everything that follows it."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorly_paratuck as tlp

from .. import cases
from ..cases import MODELS, as_slices, named, noisy, planted

CHECKS = [tlp.residuals, tlp.standard_errors, tlp.diagnose, tlp.metrics.core_consistency]


def test_the_options_are_recorded_and_kept(tmp_path):
    solver, tensor, _ = planted("parafac2")
    options = {"ridge": np.float32(0.5), "center": True, "smoothness": 0.25, "n_iter_max": 0}
    model = solver(tensor, nn_modes=iter(np.array([2, 0])), mask=tensor < 9, **options)
    tlp.save(model, tmp_path / "model")
    for copy in model, tlp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.report.options == {
            "ridge": 0.5,
            "robust": False,
            "mask": True,
            "sigma": False,
            "nn_modes": [0, 2],
            "profiles": None,
            "smoothness": 0.25,
            "center": True,
        }


@pytest.mark.parametrize("check", CHECKS)
def test_a_forgotten_mask_or_sigma_warns(check):
    solver, tensor, _ = planted("parafac2")
    data = noisy(tensor, 30)
    rng = np.random.default_rng(0)
    known = {"mask": rng.random(data.shape) > 0.1, "sigma": rng.uniform(1, 2, data.shape)}
    model = solver(data, n_starts=1, **known)
    check(data, model, **known)
    check(data, model, mask=np.ones(data.shape), sigma=1)
    check(np.where(known["mask"], data, np.nan), model, sigma=known["sigma"])
    for name in known:
        with pytest.warns(UserWarning, match=f"The fit had a {name}"):
            check(data, model, **known | {name: None})
    with pytest.warns(UserWarning, match="The fit had a mask"):
        tlp.metrics.relative_error(data, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*Under half of its components")
def test_checks_on_a_robust_fit_see_the_clean_data(eager_backend, name):
    solver, tensor, _ = planted(name)
    clean = noisy(tensor, 30)
    rng = np.random.default_rng(0)
    bad = rng.random(clean.shape) < 0.01
    data = eager_backend(clean + bad * 50 * clean.std() * rng.choice([-1, 1], clean.shape))
    model = solver(data, robust=True, n_starts=2)
    found = tlp.residuals(data, model)
    assert np.array(found.discounted)[bad].all()
    assert np.array(found.discounted)[~bad].sum() <= 1
    assert model.report.discounted == pytest.approx(np.mean(found.discounted))
    assert found.outliers.tolist() == []
    assert np.median(found.slices) < 0.1
    overridden = tlp.residuals(data, model, robust=False)
    assert overridden.discounted is None
    assert overridden.slices.max() > 0.9
    errors = tlp.standard_errors(data, model)
    for key, expected in tlp.standard_errors(clean, solver(clean)).items():
        assert np.median(np.asarray(errors[key]) / expected) == pytest.approx(1, abs=0.1)
    assert "discounted" in str(tlp.diagnose(data, model))
    if name == "parafac2":
        assert tlp.metrics.core_consistency(data, model) > 99
    if (eager_backend.name, name) == ("numpy", "dedicom"):
        comparison = tlp.compare_ranks(
            data, [2, 3], solver.func, robust=True, n_starts=2, n_resamples=2
        )
        assert comparison.best == 3
        assert comparison.held_out_errors[1] < 0.06


def test_local_checks_mention_a_fit_that_was_not_replicated():
    solver, tensor, _ = planted("dedicom")
    model = solver(tensor)
    assert "not replicated" not in str(tlp.diagnose(tensor, model))
    model.report = dataclasses.replace(model.report, replicated=False, agreement=0.2)
    assert "not replicated by another start (agreement 0.20)" in str(tlp.diagnose(tensor, model))
    with pytest.warns(tlp.ConvergenceWarning, match="not replicated"):
        tlp.standard_errors(tensor, model)


@st.composite
def fits(draw):
    """A model's name, noisy slices, their mask, the other options, and a way to pass them."""
    name = draw(st.sampled_from(MODELS))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    options = {"ridge": draw(st.sampled_from([0, 1e-3])), "robust": draw(st.booleans())}
    if name == "parafac2":
        slices, _ = cases.parafac2_slices(rng.integers(99), 2, (7, 16) * 4)
        options["nn_modes"] = draw(st.sampled_from([None, [0], [0, 2]]))
        options["center"] = draw(st.booleans())
        options["smoothness"] = draw(st.sampled_from([0, 0, 1e-3]))
    else:
        kind = "directed" if name == "dedicom" else name
        parts = cases.square(kind, rng.integers(99), "positive", rank=2, slices=10)
        slices = as_slices(name, cases.build(*parts))
        options["non_negative"] = draw(st.sampled_from([False, True, ["G"]]))
    slices = noisy(slices, 35)
    if options["robust"]:
        slices[1][2, 3] += 30 * np.std(slices[1])
    mask = [rng.random(X.shape) > 0.07 for X in slices] if draw(st.booleans()) else None
    noise = draw(st.sampled_from([None, "slice", "entry"]))
    if noise:
        shapes = [X.shape if noise == "entry" else () for X in slices]
        options["sigma"] = [rng.uniform(1, 2, shape) for shape in shapes]
    containers = ["list", "mapping", "pandas", "torch"]
    if not (mask or options["robust"] or noise == "entry" or options.get("smoothness")):
        containers.append("sparse")
    return name, slices, mask, options, draw(st.sampled_from(containers))


def contained(slices, container):
    if container == "mapping":
        return {f"run {k}": X for k, X in enumerate(slices)}
    convert = {
        "list": np.array,
        "pandas": pandas.DataFrame,
        "torch": torch.tensor,
        "sparse": scipy.sparse.csr_array,
    }[container]
    return [convert(X) for X in slices]


@pytest.mark.slow
@settings(max_examples=10)
@given(fits())
def test_any_options_hold_together(case):
    name, slices, mask, options, container = case
    known = {"mask": mask, "sigma": options.pop("sigma", None)}

    def results(slices):
        data = contained(slices, container)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tlp.ConvergenceWarning)
            model = getattr(tlp, name)(data, 2, n_starts=1, **known, **options)
            new = tlp.project(model, data, n_starts=1, **known)
        errors = tlp.standard_errors(data, model, **known)["A"]
        return model, new, tlp.residuals(data, model, **known).slices, errors

    model, new, by_slice, errors = results(slices)
    means = np.asarray(model.means) if options.get("center") else 0
    centred = [X - means for X in slices]
    assert model.report.relative_error == pytest.approx(cases.error(centred, model, mask), rel=1e-6)
    assert cases.error(cases.rebuilt(model), new, mask) < 2e-3
    if mask is not None:
        other = results([np.where(M, X, 1e9) for X, M in zip(slices, mask, strict=True)])
        assert other[0].report == model.report
        for ours, theirs in zip((model, new), other[:2], strict=True):
            np.testing.assert_equal(named(ours), named(theirs))
        np.testing.assert_array_equal(other[2], by_slice)
        np.testing.assert_array_equal(other[3], errors)
