"""The public solvers and their estimator classes."""

from collections.abc import Callable
from typing import Any

from . import dedicom, parafac2, paratuck2

SOLVERS: dict[str, Callable[..., Any]] = {
    "paratuck2": paratuck2.paratuck2,
    "dedicom": dedicom.dedicom,
    "parafac2": parafac2.parafac2,
}
