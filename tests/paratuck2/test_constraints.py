"""Fixed and non-negative factors of ParaTuck-2 and DEDICOM."""

import itertools

import numpy as np
import pytest

import tensorly_paratuck as tlp

from .. import cases
from ..cases import KINDS, build, error, factors, noisy, solve, square

SUBSETS = [
    "".join(names) for size in range(1, 5) for names in itertools.combinations("ABFGH", size)
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "names"),
    [("paratuck2", names) for names in SUBSETS]
    + [("shared", names) for names in ("A", "B", "F", "G", "AB", "FH", "ABF")]
    + [(kind, names) for kind in KINDS[2:] for names in ("A", "F", "G", "AF", "AG", "FG")],
)
def test_any_factors_can_be_fixed(kind, names):
    truth = square(kind, 3, "gaussian", slices=8)
    fixed = {name: truth["ABFGH".index(name)] for name in names}
    model = solve(kind, 1e3 * build(*truth), fixed=fixed)
    assert error(1e3 * build(*truth), model) < 1e-9
    for name, factor in fixed.items():
        np.testing.assert_array_equal(getattr(model, name), factor)
        assert not np.shares_memory(getattr(model, name), factor)


@pytest.mark.slow
def test_a_semi_blind_receiver(backend):
    truth = factors(rank=(3, 4), shape=(6, 20, 12), family="complex")
    fixed = {"G": backend(truth[3]), "H": truth[4]}
    model = tlp.paratuck2(backend(build(*truth)), fixed=fixed)
    assert error(build(*truth), model) < 1e-9
    assert cases.sines(truth[1], model.B) < 1e-14


def test_options_combine(backend):
    truth = square("directed", family="positive")
    tensor, mask = build(*truth), np.repeat(1 - np.eye(7)[..., None], 40, axis=2)
    options = {"mask": mask, "fixed": {"F": truth[2]}, "non_negative": True, "n_starts": 6}
    model = tlp.dedicom(backend(tensor * mask), 3, **options)
    assert error(tensor, model) < 1e-7
    assert all(np.asarray(factor).min() >= 0 for factor in model)


@pytest.mark.parametrize("names", ["ABFGH", "A", "F", "G", "H", "AB", "GH", "BF"])
def test_non_negative_factors(names):
    truth = square("paratuck2", 1, "positive")
    truth = [
        M * (M > 0.1) if name in names else M - 0.3 for name, M in zip("ABFGH", truth, strict=True)
    ]
    tensor = noisy(build(*truth), 40)
    model = tlp.paratuck2(tensor, 3, non_negative=list(names))
    assert all(getattr(model, name).min() >= 0 for name in names)
    assert error(tensor, model) < 0.01
