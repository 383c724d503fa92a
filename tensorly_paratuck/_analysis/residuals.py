"""A model set against data."""

import math
from typing import Any

from .._data.compression import total
from .._data.slices import Slices
from .families import family_of


def relative_error(data: Slices, model: Any) -> float:
    _, columns = data.squares(*family_of(model).sides(model, data))
    return math.sqrt(float(columns.sum()) / total(data))
