"""Derivatives by finite differences, to check the models' own against."""

import numpy as np
import pytest

from tensorly_paratuck._optimize.trees import each, leaves


def jacobian(function, parts):
    """One column per entry of the parts, by central differences."""
    columns = []
    for at, part in enumerate(parts):
        for shift in 1e-6 * np.eye(part.size):
            up, down = (
                function(*parts[:at], part + sign * shift.reshape(part.shape), *parts[at + 1 :])
                for sign in (1, -1)
            )
            columns.append((up - down).ravel() / 2e-6)
    return np.array(columns).T


def assert_gradient(objective, terms, factors, rng):
    """The slope along a random step is what the gradient says."""
    point = terms.evaluate(objective, factors)
    step = each(
        lambda gradient: gradient * rng.normal(size=gradient.shape), point.negative_gradient
    )
    up, down = (
        terms.evaluate(objective, terms.moved(point, each(lambda M, h=h: h * M, step))).cost[0]
        for h in (1e-7, -1e-7)
    )
    slope = sum(
        np.vdot(a, b).real
        for a, b in zip(leaves(point.negative_gradient), leaves(step), strict=True)
    )
    assert (down - up) / 4e-7 == pytest.approx(slope, rel=1e-4)
