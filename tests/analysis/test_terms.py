"""Analysing fits that have constraints, penalties or partly known factors."""

import numpy as np
import pytest
import scipy.sparse

import tensorly_paratuck as tlp
from tensorly_paratuck._analysis.condensing import condensed
from tensorly_paratuck._input.reading import opened
from tensorly_paratuck._input.stack import LAST
from tensorly_paratuck.constraints import NonNegative, Sparse, Unimodal

from ..cases import build, factors, noisy, parafac2_slices, peaks, rebuilt, square

PATTERN = np.array([[np.nan, 0, np.nan], [np.nan, np.nan, np.nan], [np.nan, np.nan, 0]])


def patterned(kind="paratuck2"):
    """Factors whose F has the zeros of the pattern."""
    A, B, F, G, H = square(kind, slices=20)
    return A, B, F * np.isnan(PATTERN), G, H


def cp(slices=12):
    """CP as ParaTuck-2, and the entries that make it so."""
    A, B, _, _, H = square("paratuck2", slices=slices)
    known = {"F": np.eye(3), "G": np.ones((3, slices))}
    return (A, B, known["F"], known["G"], H), known


@pytest.mark.parametrize("diagonal", [1, np.nan])
def test_cp_is_not_called_ambiguous(diagonal):
    parts, known = cp()
    known["F"] = np.where(np.eye(3), diagonal, 0)
    tensor = noisy(build(*parts), 50)
    model = tlp.paratuck2(tensor, init=parts, fixed=known)
    assert "locally unique" in str(tlp.diagnose(tensor, model))
    assert tlp.diagnose(build(*parts), tlp.ParaTuck2Tensor(parts), fixed=["F"]).unique is False
    assert all(np.isfinite(own).all() for own in tlp.standard_errors(tensor, model).values())
    assert tlp.stability(tensor, model, 2).n_reliable == 6


def test_new_slices_keep_known_weights_that_are_constant(eager_backend):
    parts, known = cp()
    tensor = eager_backend(build(*parts))
    model = tlp.paratuck2(tensor, init=parts, fixed=known)
    new = tlp.project(model, tensor[..., 3:7])
    np.testing.assert_array_equal(new.G, np.ones((3, 4)))
    np.testing.assert_allclose(new.H, model.H[:, 3:7], atol=1e-6)


def test_known_entries_remove_an_ambiguity():
    A, B, F, G, H = square("paratuck2", slices=20)
    F[:, 2] = 3 * F[:, 0]
    tensor, model = build(A, B, F, G, H), tlp.ParaTuck2Tensor((A, B, F, G, H))
    pilots = np.where(np.c_[:7] < 3, B, np.nan)
    assert tlp.diagnose(tensor, model).unique is False
    assert "locally unique" in str(tlp.diagnose(tensor, model, fixed={"B": pilots}))


@pytest.mark.parametrize(
    ("kind", "name"),
    [*(("paratuck2", name) for name in "AFG"), ("shared", "G"), ("symmetric", "F")]
    + [("parafac2", name) for name in "AC"],
)
def test_only_known_entries_have_no_standard_error(kind, name):
    if kind == "parafac2":
        data, parts = parafac2_slices(heights=(6, 20) * 6)
        solver, truth, options = tlp.parafac2, dict(zip("ABC", parts, strict=True)), {}
        init = (None, parts, None)
    else:
        parts = square(kind, slices=20)
        data, truth = build(*parts), dict(zip("ABFGH", parts, strict=True))
        solver, init, options = tlp.paratuck2, parts, {"shared_weights": kind == "shared"}
        if kind == "symmetric":
            solver, init, options = tlp.dedicom, [truth[n] for n in "AFG"], {"symmetric": True}
    known = np.indices(truth[name].shape).min(0) == 0  # the first row and column
    data = noisy(data, 50)
    model = solver(
        data, 3, init=init, fixed={name: np.where(known, truth[name], np.nan)}, **options
    )
    for own, errors in tlp.standard_errors(data, model).items():
        is_held = own == name or (kind, own) == ("shared", "H")
        np.testing.assert_array_equal(errors == 0, known if is_held else False)
        assert np.isfinite(errors).all()


def test_an_entry_at_its_bound_has_a_standard_error():
    tensor = noisy(build(*factors()), 30)
    model = tlp.paratuck2(tensor, init=factors(), constraints={"A": Sparse(0.2)})
    assert (model.A == 0).any()
    assert tlp.standard_errors(tensor, model)["A"].min() > 0


def test_constraints_are_compared_and_carried_to_new_slices():
    A, _, F, G, _ = square("directed", rank=2, slices=16)
    tensor = noisy(build(A, A, F, abs(G), abs(G)), 50)
    candidates = [{"A": Sparse(0.5)}, {"G": NonNegative()}]
    comparison = tlp.compare_ranks(
        tensor, 2, tlp.dedicom, constraints=candidates, n_starts=2, n_resamples=2
    )
    assert comparison.best_index == 1
    assert comparison.n_reliable[1] == 2
    signed = build(A, A, F, G, G)
    assert tlp.project(comparison.models[1], signed, n_starts=1).G.min() == 0


def test_compression_keeps_the_meaning_of_a_sparse_strength():
    parts = factors(rank=(2, 2), shape=(40, 40, 16))
    tensor = noisy(build(*parts), -3)
    options = {"constraints": {"G": Sparse(0.1)}}
    direct = tlp.paratuck2(tensor, init=parts, **options)
    with opened(tensor, LAST) as stack:
        small = condensed(stack, (2, 2), "slices", options)
    init = small.bases["A"].T @ direct.A, small.bases["B"].T @ direct.B, *direct[2:]
    adapted, plain = (
        float(tlp.paratuck2(small.stack, init=init, **own).norm() / direct.norm())
        for own in (small.adapted(options), options)
    )
    assert adapted == pytest.approx(1, abs=0.01)
    assert plain > 1.04


@pytest.mark.filterwarnings("ignore:The candidate that predicts best")
def test_a_comparison_of_sparse_data_records_the_strength_that_was_given():
    tensor = noisy(build(*factors(rank=(2, 2), shape=(20, 20, 12))), 10)
    slices = [scipy.sparse.csr_array(X) for X in np.moveaxis(tensor, 2, 0)]
    candidates = [None, {"G": Sparse(0.05)}]
    comparison = tlp.compare_ranks(slices, 2, constraints=candidates, n_starts=1, n_resamples=2)
    recorded = [model.report.options.get("constraints") for model in comparison.models]
    assert recorded == [None, {"G": [Sparse(0.05)]}]


def test_known_entries_and_terms_move_with_aligned_components(eager_backend):
    A, B, F, G, H = patterned()
    parts = A, np.c_[abs(B[:, :1]), B[:, 1:]], F, G, H
    tensor = eager_backend(noisy(build(*parts), 50))
    options = {"fixed": {"F": PATTERN}, "constraints": {"B": NonNegative(components=[0])}}
    model = tlp.paratuck2(tensor, init=parts, **options)
    rows, columns = [2, 0, 1], [1, 2, 0]
    reference = -A[:, rows], -parts[1][:, columns], F[rows][:, columns], G[rows], H[columns]
    aligned = tlp.align(model, tlp.ParaTuck2Tensor(reference))
    np.testing.assert_allclose(rebuilt(aligned), rebuilt(model), atol=1e-9)
    np.testing.assert_allclose(aligned.A, reference[0], atol=0.02)
    np.testing.assert_allclose(aligned.B, reference[1] * [1, 1, -1], atol=0.02)
    assert aligned.report.options["constraints"] == {"B": [NonNegative(components=[2])]}
    continued = tlp.paratuck2(tensor, init=aligned, **aligned.report.options)
    np.testing.assert_array_equal(np.asarray(continued.F) == 0, reference[2] == 0)
    assert continued.report.relative_error == pytest.approx(model.report.relative_error)


def test_aligned_parafac2_keeps_its_signs_and_known_weights():
    slices, (A, _, C) = peaks(decibels=40, heights=(30,) * 6)
    known = np.where(np.c_[:6] < 2, A, np.nan)
    terms = {"C": NonNegative(), "profiles": Unimodal(components=[1])}
    init = (None, [A, np.eye(3), C], None)
    model = tlp.parafac2(slices, 3, init=init, fixed={"A": known}, constraints=terms, tol=1e-4)
    order = [1, 2, 0]
    parts = [-2 * A[:, order], np.eye(3), -C[:, order]]
    aligned = tlp.align(model, tlp.FittedParafac2Tensor(np.ones(3), parts, model.projections, None))
    np.testing.assert_allclose(rebuilt(aligned), rebuilt(model), atol=1e-9)
    np.testing.assert_array_equal(aligned.factors[0][:2], A[:2, order])
    assert aligned.factors[2].min() >= 0
    assert aligned.report.options["constraints"]["profiles"] == [Unimodal(components=[0])]
