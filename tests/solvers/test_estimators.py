"""The estimator classes, alone and in scikit-learn."""

import inspect
import pickle
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import tensorly_paratuck as tlp
from tensorly_paratuck._solvers import estimators

from ..cases import as_slices, error, noisy, parafac2_slices, planted

KINDS = [tlp.ParaTuck2, tlp.Dedicom, tlp.Parafac2]
SLICES = parafac2_slices(rank=2, heights=(6, 9) * 6)[0]
RUN = np.repeat(range(12), [6, 9] * 6)
TABLE = pd.DataFrame(np.vstack(SLICES)).assign(run=RUN)


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimator_has_every_option_of_its_solver(kind):
    solver = getattr(tlp, kind.__name__.lower())
    assert kind(2).get_params().keys() == set(list(inspect.signature(solver).parameters)[1:])


@pytest.mark.parametrize("kind", KINDS)
def test_cloning_pipelines_and_the_score(kind):
    name = kind.__name__.lower()
    slices = as_slices(name, planted(name)[1])
    estimator = clone(kind(2, ridge=0.5).set_params(rank=3, ridge=0.0))
    for unfitted in (check_is_fitted, lambda own: own.transform(slices)):
        with pytest.raises(NotFittedError, match="not fitted"):
            unfitted(estimator)
    with pytest.raises(ValueError, match="no option 'ranks'"):
        estimator.set_params(ranks=3)
    pipeline = make_pipeline(FunctionTransformer(list), estimator).fit(slices[:-2])
    check_is_fitted(estimator)
    assert error(slices[-2:], pipeline.transform(slices[-2:])) < 1e-8
    new = noisy(slices[-2:], 20)
    assert pipeline.score(new) == pytest.approx(-error(new, pipeline.transform(new)))
    assert -0.11 < pipeline.score(new) < -0.05


def test_a_grid_search_finds_the_rank():
    search = GridSearchCV(tlp.Parafac2(1), {"rank": [1, 2]}, cv=2, error_score="raise").fit(SLICES)
    assert search.best_params_ == {"rank": 2}
    assert search.best_score_ > -1e-7


def test_a_table_is_cross_validated_by_its_groups():
    cells = anndata.AnnData(np.vstack(SLICES), {"run": RUN})
    for table in (TABLE, cells):
        scores = cross_val_score(tlp.Parafac2(2, by="run"), table, groups=RUN, cv=GroupKFold(2))
        assert scores.min() > -1e-7


def test_a_mask_given_to_fit_is_split_with_the_slices():
    spoiled = [X.copy() for X in SLICES]
    spoiled[0][1, 1] = 99
    folds = [(np.arange(8), np.arange(8, 12))]
    params = {"mask": [X < 99 for X in spoiled]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*had a mask")  # without routing, score gets none
        assert cross_val_score(tlp.Parafac2(2), spoiled, cv=folds, params=params)[0] > -1e-6


def test_metadata_routing_passes_the_mask_to_score_too():
    masks = [np.arange(X.size).reshape(X.shape) != k for k, X in enumerate(SLICES)]
    spoiled = [np.where(mask, X, 99) for X, mask in zip(SLICES, masks, strict=True)]
    folds = [(np.arange(8), np.arange(8, 12))]
    aliased = tlp.Parafac2(2).set_fit_request(mask="seen").set_score_request(mask="seen")
    pipeline = make_pipeline(FunctionTransformer(list), tlp.Parafac2(2))
    with sklearn.config_context(enable_metadata_routing=True):
        for estimator, name in [(tlp.Parafac2(2), "mask"), (aliased, "seen"), (pipeline, "mask")]:
            assert cross_val_score(estimator, spoiled, cv=folds, params={name: masks})[0] > -1e-5
        search = GridSearchCV(aliased, {"rank": [2]}, cv=folds).fit(spoiled, seen=masks)
        assert search.best_score_ > -1e-5


def test_only_chosen_or_changed_options_are_passed_on(monkeypatch):
    estimator = pickle.loads(pickle.dumps(tlp.Parafac2(2, ridge=1e-9).fit(SLICES)))
    monkeypatch.setattr(estimators, "project", lambda *_, **options: options)
    assert not {"ridge", "nn_modes"} & estimator.transform(SLICES).keys()
    assert estimator.set_params(ridge=0.0).transform(SLICES)["ridge"] == 0
    monkeypatch.setattr(tlp.Parafac2, "_solver", lambda _, **options: (options, []))
    assert estimator.fit_transform(SLICES) == {"rank": 2, "ridge": 0, "return_errors": True}


@pytest.mark.filterwarnings("ignore::tensorly_paratuck.ConvergenceWarning")
def test_new_slices_are_projected_under_the_constraints_of_the_fit():
    estimator = tlp.Parafac2(2, nn_modes=[0], by="run").fit(TABLE)
    signed = parafac2_slices(rank=2, heights=(6, 9) * 6, signed=True)[0]
    assert estimator.transform(signed).factors[0].min() >= 0
    assert estimator.set_params(nn_modes=None).score(signed) > -1e-6


def test_a_pickle_from_before_by_still_works():
    estimator = tlp.Parafac2(2).fit(SLICES)
    del estimator.by
    estimator = pickle.loads(pickle.dumps(estimator))
    assert estimator.score(SLICES[0]) > -1e-7
    assert clone(estimator).by is None
