"""Small labelled data, and a look at what reading makes of it."""

import numpy as np
import pandas as pd

from tensorly_paratuck._input.arrays import in_memory
from tensorly_paratuck._input.reading import opened
from tensorly_paratuck._input.stack import RAGGED, matrices

from ..cases import noisy, parafac2_slices

SLICES = noisy(parafac2_slices(heights=(10, 12, 25) * 4)[0], 35)
COLUMNS = list("abcdefghi")
TABLES = [pd.DataFrame(X, columns=COLUMNS) for X in SLICES]


def read(data, layout=RAGGED, **options):
    with opened(data, layout, **options) as stack:
        return stack


def arrays(stack):
    return [np.asarray(in_memory(part, "A slice")) for part in matrices(stack)]


def assert_slices(stack, expected):
    for ours, theirs in zip(arrays(stack), expected, strict=True):
        np.testing.assert_array_equal(ours, theirs)
