"""The decompositions of a batch."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from .._backend import Array
from .._formats.report import Report
from .._formats.tensors import ParaTuck2Tensor


@dataclass(frozen=True, eq=False)
class ParaTuck2Batch:
    """The result of :func:`paratuck2_batch`. ``result[n]`` is a :class:`ParaTuck2Tensor`.

    Attributes
    ----------
    A, B, F, G, H : arrays
        The factors, as N×I×R, N×J×S, N×R×S, N×R×K and N×S×K. Those of a failed member are NaN,
        except for their known entries.
    relative_error : NumPy array of N floats
        ‖data − model‖ / ‖data‖ before the factors are rounded to the data's dtype, and NaN for a
        failed member.
    converged : NumPy array of N booleans
        Whether the fit is exact or has stopped improving by ``tol``.
    doubtful : NumPy array of N booleans
        Whether the member failed, did not converge, is degenerate or may be in a local minimum.
    """

    A: Array = field(repr=False)
    B: Array = field(repr=False)
    F: Array = field(repr=False)
    G: Array = field(repr=False)
    H: Array = field(repr=False)
    relative_error: np.ndarray
    converged: np.ndarray
    doubtful: np.ndarray
    _records: Mapping[str, Any] = field(repr=False)  # further fields of the reports, by member
    _starts: np.ndarray = field(repr=False)  # the kind of each start
    _start_errors: np.ndarray = field(repr=False)  # (N, starts), with NaN for those not taken

    def __len__(self) -> int:
        return len(self.relative_error)

    def __getitem__(self, index: int) -> ParaTuck2Tensor:
        n = range(len(self))[operator.index(index)]
        error, tried = float(self.relative_error[n]), ~np.isnan(self._start_errors[n])
        record = {name: values[n] for name, values in self._records.items()}
        errors = (*np.sqrt(record.pop("losses")[:-1]).tolist(), error)
        model = ParaTuck2Tensor([getattr(self, name)[n] for name in "ABFGH"])
        model.report = Report(
            relative_error=error,
            errors=errors,
            converged=bool(self.converged[n]),
            n_iter=len(errors) - 1,
            start_errors=tuple(self._start_errors[n, tried].tolist()),
            starts=tuple(self._starts[tried].tolist()),
            **record,
        )
        return model

    def _mapped(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, **{name: function(getattr(self, name)) for name in "ABFGH"})
