"""Results owe nothing to the order of labelled data, its mask and its sigma, nor to their form."""

import functools

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import tensorly_paratuck as tlp

from .. import cases
from ..cases import MODELS

DIMS = ["run", "from", "to"]


@functools.cache
def problem(name):
    """Data, mask and sigma as labelled cubes. A misplaced mask or sigma ruins the fit."""
    if name == "parafac2":
        exact = np.array(cases.parafac2_slices(rank=2, heights=(7,) * 10, columns=6)[0])
    else:
        kind = "directed" if name == "dedicom" else name
        exact = np.moveaxis(cases.build(*cases.factors(0, (2, 2), (6, 6, 14), kind=kind)), 2, 0)
    rng = np.random.default_rng(0)
    sigma = 1e-3 * exact.std() * rng.uniform(1, 4, exact.shape)
    mask = rng.random(exact.shape) > 0.03
    data = np.where(mask, exact + sigma * rng.normal(size=exact.shape), 99)
    labels = [[f"{p}{i:02}" for i in range(n)] for p, n in zip("rnn", exact.shape, strict=True)]
    return [xr.DataArray(array, labels, DIMS) for array in (data, mask, sigma)]


@functools.cache
def reference(name):
    data, mask, sigma = (in_layout(cube, name) for cube in problem(name))
    return getattr(tlp, name)(data, 2, mask=mask, sigma=sigma)


def in_layout(cube, name):
    return cube if name == "parafac2" else cube.transpose("from", "to", "run")


def shuffled(array, rng, dims=DIMS):
    return array.isel({dim: rng.permutation(array.sizes[dim]) for dim in dims if dim in array.dims})


def as_cube(cube, name, rng, turn):
    cube = shuffled(cube, rng)
    cube = cube.transpose(*rng.permutation(DIMS)) if turn else in_layout(cube, name)
    return cube, cube.to_numpy()


def as_mapping(convert, cube, name, rng, turn):
    """Each slice is in an order of its own."""
    slices = {X.run.item(): shuffled(X, rng) for X in shuffled(cube, rng, ["run"])}
    if convert is xr.DataArray:
        later = list(slices)[0 if turn else 1 :]  # without a model, the first says which is which
        slices |= {key: slices[key].T for key in later if rng.random() < 0.5}
    return {key: convert(X) for key, X in slices.items()}, [X.to_numpy() for X in slices.values()]


def as_table(convert, cube, name, rng, turn):
    table = shuffled(cube, rng).to_series().unstack("to", sort=False)
    table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]
    return convert(table), table.to_numpy()


def as_groups(cube, name, rng, turn):
    table, _ = as_table(pd.DataFrame, cube, name, rng, turn)
    groups = table.groupby("run", sort=False)
    return groups, [group.to_numpy() for _, group in groups]


def as_polars(cube, name, rng, turn):
    """polars has no labels for rows, so those stay in order, and so must DEDICOM's columns."""
    cube = shuffled(cube, rng, ["run"] if name == "dedicom" else ["run", "to"])
    matrix = np.vstack(cube.to_numpy())
    run = np.repeat(cube["run"].to_numpy(), cube.sizes["from"])
    return pl.DataFrame(matrix, cube["to"].to_numpy().tolist(), orient="row").with_columns(
        run=run
    ), matrix


def long_anndata(table):
    obs = table.index.to_frame().set_axis(table.index.get_level_values("from").rename(None))
    with pytest.warns(UserWarning, match="not unique"):  # every slice has the same rows
        return anndata.AnnData(table.to_numpy(), obs, pd.DataFrame(index=table.columns))


# Each gives a shuffled container, and its values without labels.
CONTAINERS = {
    "cube": as_cube,
    "DataArrays": functools.partial(as_mapping, xr.DataArray),
    "DataFrames": functools.partial(as_mapping, xr.DataArray.to_pandas),
    "AnnDatas": functools.partial(as_mapping, lambda X: anndata.AnnData(X.to_pandas())),
    "groupby": as_groups,
    "pandas by": functools.partial(as_table, pd.DataFrame),
    "AnnData by": functools.partial(as_table, long_anndata),
    "polars by": as_polars,
}


def arguments(name, container, forms, seed, turn):
    """The data, and keywords with its mask and sigma: bare and in its order, or labelled."""
    rng = functools.partial(np.random.default_rng, seed)
    data, *others = problem(name)
    options = {"by": "run"} if container.endswith(" by") else {}
    for at, (key, cube, form) in enumerate(zip(["mask", "sigma"], others, forms, strict=True)):
        if form == "bare":
            options[key] = CONTAINERS[container](cube, name, rng(), turn)[1]
        elif container in ("polars by", "AnnData by") or form == "alike":
            own = rng() if container in ("polars by", "AnnData by") else np.random.default_rng(at)
            options[key] = CONTAINERS[container](cube, name, own, turn)[0]
        else:
            # Tables have no names to say which of their axes is which, so none is transposed.
            form = "cube" if container == "DataArrays" or (container == "cube" and turn) else form
            options[key] = CONTAINERS[form](
                cube, name, np.random.default_rng(seed + at + 1), False
            )[0]
    return CONTAINERS[container](data, name, rng(), turn)[0], options


FORMS = st.tuples(*[st.sampled_from(["bare", "alike", "cube", "DataFrames"])] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=5)
@given(forms=FORMS, seed=st.integers(0, 10**6))
def test_functions_of_a_model_get_the_same_result(name, container, forms, seed):
    data, options = arguments(name, container, forms, seed, turn=True)
    model = reference(name)
    ordered, mask, sigma = (in_layout(cube, name) for cube in problem(name))
    expected = tlp.residuals(ordered, model, mask=mask, sigma=sigma)
    found = tlp.residuals(data, model, **options)
    np.testing.assert_allclose(found.slices, expected.slices, rtol=1e-9)
    np.testing.assert_allclose(found.columns, expected.columns, rtol=1e-9)
    errors = tlp.standard_errors(ordered, model, mask=mask, sigma=sigma)["A"]
    np.testing.assert_allclose(tlp.standard_errors(data, model, **options)["A"], errors, rtol=1e-6)
    del options["sigma"]
    error = tlp.metrics.relative_error(data, model, **options)
    assert error == pytest.approx(model.report.relative_error)


@pytest.mark.slow
@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", MODELS)
def test_a_fit_and_a_projection_get_the_same_result(name, container):
    forms = ("bare", "alike") if len(container) % 2 else ("alike", "bare")
    data, options = arguments(name, container, forms, seed=len(container), turn=False)
    expected = reference(name)
    for model in (getattr(tlp, name)(data, 2, **options), tlp.project(expected, data, **options)):
        assert model.report.relative_error == pytest.approx(expected.report.relative_error, 1e-3)
        for key, frame in expected.to_frames().items():
            found = model.to_frames()[key]
            found = (
                found if found.index.equals(pd.RangeIndex(len(found))) else found.loc[frame.index]
            )
            np.testing.assert_allclose(found, frame, atol=1e-4 * abs(frame).max(axis=None))
