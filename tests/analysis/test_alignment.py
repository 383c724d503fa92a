"""Arranging a model's components like those of another."""

import numpy as np
import pandas as pd
import pytest
from tensorly.parafac2_tensor import Parafac2Tensor

import tensorly_paratuck as tlp

from ..cases import (
    as_model,
    factors,
    named,
    noisy,
    parafac2_slices,
    peaks,
    planted,
    rebuilt,
    square,
)


def disguised(kind, parts):
    """Other factors of the same tensor."""
    rng = np.random.default_rng(5)
    A, B, F, G, H = parts

    def scales(count):
        turns = rng.random(count) if np.iscomplexobj(A) else rng.integers(2, size=count) / 2
        return rng.uniform(0.3, 3, count) * np.real_if_close(np.exp(2j * np.pi * turns))

    a, b, g, h, k = map(scales, (3, 3, 3, 3, G.shape[1]))
    rows, columns = [2, 0, 1], [1, 0, 2]
    if kind != "paratuck2":
        h, k, columns = g, np.sign(k.real), rows
    b = a if kind == "directed" else b
    F = F / np.outer(a * g, b * h)
    G, H = G * np.outer(g, k), H * np.outer(h, 1 / k)
    return (A * a)[:, rows], (B * b)[:, columns], F[rows][:, columns], G[rows], H[columns]


@pytest.mark.parametrize("family", ["gaussian", "complex"])
@pytest.mark.parametrize("kind", ["paratuck2", "shared", "directed"])
def test_align_undoes_every_ambiguity(backend, kind, family):
    parts = square(kind, family=family, slices=12)
    model = as_model(kind, backend(disguised(kind, parts)))
    before = {name: M.copy() for name, M in named(model).items()}
    truth = as_model(kind, parts)
    aligned = tlp.align(model, truth)
    assert backend.owns(aligned, parts[0].dtype)
    for name, M in named(aligned).items():
        np.testing.assert_allclose(M, named(truth)[name], atol=1e-6)
        np.testing.assert_array_equal(named(model)[name], before[name])


def test_align_parafac2(backend):
    rng = np.random.default_rng(0)
    _, (A, B, C) = parafac2_slices(heights=(5,) * 6)
    P = np.linalg.qr(rng.normal(size=(6, 5, 3))).Q
    truth = Parafac2Tensor((None, [A, B, C], list(P)))
    Q, signs, order = (
        np.linalg.qr(rng.normal(size=(3, 3))).Q,
        np.c_[[1, -1, -1, 1, 1, -1]],
        [1, 2, 0],
    )
    weights, a, c = np.array([[2, 3, 4], [-1, 2, 0.5], [3, -1, -2]])
    parts = [(signs * A * a / weights), Q @ B / (a * c), C * c]
    model = tlp.FittedParafac2Tensor(
        backend(weights[order]),
        backend([M[:, order] for M in parts]),
        backend(list(signs[:, None] * P @ Q.T)),
        None,
    )
    aligned = tlp.align(model, truth)
    assert backend.owns([aligned.weights, *aligned.factors, *aligned.projections])
    for found, expected in zip(aligned.factors, truth.factors, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    np.testing.assert_allclose(rebuilt(aligned), rebuilt(truth), atol=1e-9)


def test_constrained_profiles_follow_their_components():
    slices, (A, _, C) = peaks(decibels=40)
    model = tlp.parafac2(slices, 3, profiles="non_negative", n_starts=1)
    reference = Parafac2Tensor((None, [A, np.eye(3), C], [np.eye(40, 3)] * 10))
    aligned = tlp.align(model, reference)
    np.testing.assert_allclose(aligned.factors[2], C, atol=0.05)
    for N, P in zip(aligned.profiles, aligned.projections, strict=True):
        assert N.min() >= 0
        np.testing.assert_allclose(N, P @ aligned.factors[1], atol=1e-2)


@pytest.mark.parametrize("name", ["paratuck2", "dedicom", "parafac2"])
def test_slices_stay_the_same_under_an_unrelated_reference(name):
    solver, tensor, _ = planted(name)
    model = solver(noisy(tensor, 40).astype("float32"), n_starts=1)
    other = planted(name, seed=1)[1]
    for reference in solver(other), solver(other[:12] if name == "parafac2" else other[..., :30]):
        aligned = tlp.align(model, reference)
        assert {M.dtype.name for M in named(aligned).values()} == {"float32"}
        np.testing.assert_allclose(rebuilt(aligned), rebuilt(model), atol=1e-4 * abs(tensor).max())


def test_labels_are_matched():
    slices, _ = parafac2_slices()
    runs = {f"run {k}": pd.DataFrame(X, columns=list("abcdefghi")) for k, X in enumerate(slices)}
    model = tlp.parafac2(runs, 3)
    reference = tlp.parafac2({key: runs[key].iloc[:, ::-1] for key in reversed(runs)}, 3)
    reference.factors = [M[:, ::-1] * [1, -2, 3] for M in reference.factors]
    ours, theirs = tlp.align(model, reference).to_frames(), reference.to_frames()
    for name in "AC":
        np.testing.assert_allclose(ours[name], theirs[name].loc[ours[name].index], atol=1e-5)


def test_unlike_models_are_refused():
    model = tlp.ParaTuck2Tensor(factors())
    with pytest.raises(ValueError, match="one kind, rank and shape"):
        tlp.align(model, tlp.ParaTuck2Tensor(factors(rank=(2, 2))))
    with pytest.raises(TypeError, match="Expected a ParaTuck2Tensor"):
        tlp.align(model, tuple(model))
