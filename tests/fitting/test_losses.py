"""Ridge, known noise and outliers, for every model."""

import numpy as np
import pytest

import tensorly_paratuck as tlp

from .. import cases
from ..cases import MODELS, as_slices, error, named, noisy, planted, shared, sines


def component_energy(model):
    f = named(model)
    if "C" in f:
        return np.prod([(M**2).sum(0) for M in f.values()], axis=0).sum()
    A, B, F, G, H = (f[name if name in f else {"B": "A", "H": "G"}[name]] ** 2 for name in "ABFGH")
    return np.einsum("ir,js,rs,rk,sk->", A, B, F, G, H, optimize=True)


@pytest.mark.parametrize("name", MODELS)
def test_ridge_minimises_the_stated_loss(backend, name):
    solver, tensor, _ = planted(name)
    slices = noisy(as_slices(name, tensor), 20)
    model = solver(backend(slices), ridge=0.01, n_starts=1)
    data, fitted = np.array(slices), np.array(cases.rebuilt(model))
    # At a minimum, scaling the whole model changes nothing to first order.
    penalty = model.report.errors[-2] ** 2 * (data**2).sum() - ((data - fitted) ** 2).sum()
    assert np.vdot(data - fitted, fitted) == pytest.approx(penalty, rel=1e-2)
    assert penalty == pytest.approx(0.01 * cases.term_sizes(model).sum(), rel=1e-2)
    assert model.report.relative_error == pytest.approx(error(slices, model))


@pytest.mark.parametrize("name", MODELS)
def test_ridge_has_no_unit(name):
    solver, tensor, _ = planted(name)
    fits = [solver(s * noisy(tensor, 20), ridge=0.01, init=solver(s * tensor)) for s in (1, 3e7)]
    errors = [fit.report.relative_error for fit in fits]
    assert errors[0] == pytest.approx(errors[1], rel=1e-4)


def test_ridge_cures_a_degenerate_fit():
    A, B, F, G, H = cases.square("paratuck2", rank=2)
    A[:, 1], G[1] = A[:, 0] + 1e-3 * A[:, 1], G[0] + 1e-3 * G[1]
    F[1] = 1e-3 * F[1] - F[0]
    tensor = noisy(cases.build(A, B, F, G, H), 60)
    with pytest.warns(tlp.ConvergenceWarning, match="degenerate.*ridge=0.01"):
        tlp.paratuck2(tensor, init=(A, B, F, G, H))
    with pytest.warns(tlp.ConvergenceWarning, match=r"Try ridge=0.01 or a lower rank such as 1\.$"):
        tlp.paratuck2(tensor, init=(A, B, F, G, H), ridge=1e-15)
    assert component_energy(tlp.paratuck2(tensor, 2, ridge=1e-2)) < 20 * (tensor**2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_sigma_per_entry(backend, name):
    (solver, tensor, truth), rng = planted(name), np.random.default_rng(0)
    sigma = 0.03 * tensor.std() * 10 ** rng.uniform(-2, 0, tensor.shape)
    data = tensor + sigma * rng.normal(size=tensor.shape)
    model = solver(backend(data), sigma=backend(sigma), n_starts=6)
    assert sines(truth, shared(model)) < sines(truth, shared(solver(data))) / 10
    assert model.report.relative_error == pytest.approx(error(as_slices(name, data), model))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_forms_of_sigma_agree(eager_backend, name):
    solver, tensor, _ = planted(name)
    data = noisy(tensor, 25)
    levels = np.linspace(1, 9, len(as_slices(name, data)))
    array = levels[:, None, None] if name == "parafac2" else levels
    whole = array * (1 + 1e-12 * np.random.default_rng(0).random(data.shape))
    forms = [list(levels), 7 * array, whole, as_slices(name, whole)]
    models = [named(solver(eager_backend(data), sigma=sigma)) for sigma in forms]
    for model in models[1:]:
        for key, factor in model.items():
            np.testing.assert_allclose(factor, models[0][key], atol=2e-3 * abs(factor).max())
    plain = solver(data).report
    assert solver(data, sigma=0.3).report == plain
    assert solver(data, sigma=list(levels)).report.relative_error > 1.001 * plain.relative_error


@pytest.mark.slow
@pytest.mark.parametrize("per_entry", [False, True])
def test_means_are_taken_under_the_weights(backend, per_entry):
    rng = np.random.default_rng(0)
    slices = [X + 3 for X in noisy(cases.parafac2_slices(heights=(2, 8, 20) * 4)[0], 30)]
    sigma = [rng.uniform(1, 9, X.shape if per_entry else (1, 1)) for X in slices]
    mask = [rng.random(X.shape) > 0.1 for X in slices]
    options = {"sigma": sigma, "mask": mask, "n_starts": 1, "n_iter_max": 0}
    model = tlp.parafac2(backend(slices), 3, center=True, **options)
    weights = np.vstack([M / S**2 for M, S in zip(mask, sigma, strict=True)])
    means = np.average(np.vstack(slices), axis=0, weights=weights)
    np.testing.assert_allclose(model.means, means)
    centred = [X - means for X in slices]
    assert model.report.relative_error == pytest.approx(error(centred, model, mask))


@pytest.mark.filterwarnings("ignore:The fit was not replicated")
def test_a_ridge_bounds_f_where_weights_stop_overlapping():
    A, B, F, G, H = cases.factors(rank=(2, 2), shape=(8, 8, 20), family="positive")
    G[0, :10], H[1, 10:] = 1e-3 * G[0, :10], 1e-3 * H[1, 10:]
    F[0, 1] = 300
    tensor = noisy(cases.build(A, B, F, G, H), 60)
    with pytest.warns(tlp.ConvergenceWarning, match="entries of F grow without bound"):
        tlp.paratuck2(tensor, init=(A, B, F, G, H))
    model = tlp.paratuck2(tensor, init=(A, B, F, G, H), ridge=1e-3)
    assert cases.term_sizes(model).max() < 10 * (tensor**2).sum()


@pytest.mark.parametrize("name", ["paratuck2", "parafac2"])
@pytest.mark.parametrize("seed", range(3))
def test_an_outlier_with_a_small_sigma_does_not_outvote_the_rest(name, seed):
    rng = np.random.default_rng(seed)
    peak = np.exp(-(np.c_[-7:13] ** 2) / 4)
    exact = peak * rng.random(9) * rng.uniform(0.5, 1.5, (8, 1, 1))
    sigma = rng.uniform(0.3, 3, exact.shape)
    data = exact + 0.03 * exact.std() * sigma * rng.normal(size=exact.shape)
    data += 10 * (rng.random(exact.shape) < 0.01)
    model = getattr(tlp, name)(list(data), 1, robust=True, sigma=list(sigma), n_starts=1)
    assert error(list(exact), model) < 0.02


def spoiled(tensor, share=0.02):
    rng = np.random.default_rng(2)
    bad = rng.random(tensor.shape) < share
    return tensor + bad * 10 * tensor.std() * rng.choice([-1, 1], tensor.shape), bad


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_robust_is_as_good_as_knowing_the_outliers(backend, name):
    solver, tensor, truth = planted(name)
    data, bad = spoiled(noisy(tensor, 40))
    model = solver(backend(data), robust=True, n_starts=1 if backend.name == "jax" else None)
    assert sines(truth, shared(model)) < 2 * sines(truth, shared(solver(data, mask=~bad)))
    assert model.report.relative_error == pytest.approx(error(as_slices(name, data), model))


@pytest.mark.filterwarnings("ignore:(The fit|Many of):tensorly_paratuck.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_outliers_are_named_and_robust_costs_little_without_them(name):
    solver, tensor, truth = planted(name)
    data = noisy(tensor, 40)
    with pytest.warns(tlp.ConvergenceWarning, match="robust=True"):
        solver(spoiled(data)[0], n_starts=1)
    robust, plain = (sines(truth, shared(solver(data, robust=flag))) for flag in (True, False))
    assert robust < 1.5 * plain


@pytest.mark.parametrize("name", MODELS)
def test_exact_data_is_recovered_from_outliers_of_any_size(name):
    solver, tensor, _ = planted(name)
    data, bad = spoiled(tensor)
    data.flat[np.flatnonzero(bad)[:3]] = 1e36
    model = solver(data, robust=True)
    assert error(as_slices(name, tensor), model) < 1e-7
    assert model.report.discounted == pytest.approx(bad.mean())


@pytest.mark.parametrize("value", [100, 1e36])
def test_an_outlier_does_not_move_the_means(eager_backend, value):
    solver, tensor, _ = planted("parafac2")
    data = noisy(tensor, 30) + np.arange(14)
    data[2, 3, 4] = value
    options = {"center": True, "nn_modes": [0], "n_starts": 1}
    model = solver(eager_backend(data), robust=True, **options)
    np.testing.assert_allclose(model.means, data.mean((0, 1), where=data != value), atol=2e-3)
    assert sines(shared(solver(data, mask=data != value, **options)), shared(model)) < 1e-4


@pytest.mark.parametrize("share", [0, 0.005])
def test_tall_peaks_are_not_outliers(share):
    _, (A, profiles, C) = cases.peaks()
    rng = np.random.default_rng(0)
    counts = rng.poisson(300 * np.einsum("kr,kir,jr->kij", A, profiles, C)).astype(float)
    bad = rng.random(counts.shape) < share
    model = tlp.parafac2(np.where(bad, counts.max(), counts), 3, robust=True)
    assert tlp.metrics.factor_match_score(model, tlp.parafac2(counts, 3)) > 0.99
    assert model.report.discounted == pytest.approx(bad.mean(), abs=0.003)


def test_sparse_counts_keep_their_signal():
    A, _, F, G, _ = cases.factors(rank=(2, 2), shape=(30, 30, 12), family="positive")
    counts = np.random.default_rng(0).poisson(3 * cases.build(A**4, A**4, F, G, G))
    assert (counts == 0).mean() > 0.9
    plain, robust = (tlp.dedicom(counts, 2, robust=flag, n_starts=1) for flag in (False, True))
    assert robust.report.relative_error < 1.02 * plain.report.relative_error
    assert robust.report.discounted < 0.05 * (counts > 0).mean()


def test_discounting_much_of_the_model_warns():
    A, B, F, G, H = cases.factors(rank=(1, 1), shape=(12, 12, 30), family="positive")
    A[0] = B[0] = 4
    data = noisy(cases.build(A, B, F, G, H), 60)
    data[0, 0, ::2] = 0  # the strongest channel drops out
    with pytest.warns(tlp.ConvergenceWarning, match=r"discounted 0\.\d% .* model's energy"):
        tlp.paratuck2(data, 1, robust=True)


def test_the_losses_combine_with_gaps_and_constraints():
    truth, rng = cases.square("paratuck2", 1, "positive"), np.random.default_rng(0)
    exact = cases.build(*truth)
    sigma = 1e-3 * exact.std() * rng.uniform(1, 3, exact.shape)
    data = spoiled(exact + sigma * rng.normal(size=exact.shape), 0.01)[0]
    data[rng.random(data.shape) < 0.05] = np.nan
    options = {"fixed": {"G": truth[3]}, "non_negative": True, "ridge": 1e-7, "robust": True}
    model = tlp.paratuck2(data, 3, sigma=np.where(np.isnan(data), np.nan, sigma), **options)
    assert error(exact, model) < 2e-3
    assert min(factor.min() for factor in model) >= 0
    np.testing.assert_array_equal(model.G, truth[3])


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"ridge": -1}, ValueError, "ridge must be zero or more"),
        ({"ridge": np.inf}, ValueError, "ridge must be finite"),
        ({"ridge": np.nan}, ValueError, "ridge"),
        ({"robust": "yes"}, TypeError, "robust must be True or False"),
        ({"sigma": 0}, ValueError, "sigma must be positive"),
        ({"sigma": np.inf}, ValueError, "sigma must be positive and finite"),
        ({"sigma": 1j}, TypeError, "sigma must be real"),
        ({"sigma": np.ones(5)}, ValueError, r"sigma must broadcast.*\(5,\)"),
        ({"sigma": [1, 2]}, ValueError, "one item per slice"),
    ],
)
@pytest.mark.parametrize("name", MODELS)
def test_refusals(name, options, kind, message):
    solver, tensor, _ = planted(name)
    with pytest.raises(kind, match=message):
        solver(tensor, **options)
    with pytest.raises(ValueError, match="sigma must be positive"):
        solver(tensor, sigma=tensor)
