"""The solvers as estimator classes, in TensorLy's manner."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from .._arguments import Seed
from .._fitting.options import MEMORY_LIMIT, Callback
from .._tensorly import DecompositionMixin
from .dedicom import dedicom
from .parafac2 import parafac2
from .paratuck2 import paratuck2
from .projection import project

# The options that say what a fit is, rather than which data it saw or where it began.
CARRIED = {"n_iter_max", "tol", "random_state", "verbose", "memory_limit", "ridge", "robust"}
CARRIED |= {"non_negative", "nn_modes", "profiles", "smoothness"}


@dataclass(eq=False, repr=False)
class _Estimator(DecompositionMixin):
    _solver: ClassVar[Callable[..., Any]]

    def fit_transform(self, tensor: Any, y: None = None) -> Any:
        """Fit the data, set ``decomposition_`` and ``errors_``, and return the decomposition."""
        options = self.get_params() | {"return_errors": True}
        self.decomposition_, self.errors_ = type(self)._solver(tensor, **options)
        return self.decomposition_

    def fit(self, tensor: Any, y: None = None) -> Self:
        """The same, but return the estimator."""
        self.fit_transform(tensor)
        return self

    def transform(self, tensor: Any, *, mask: Any = None, sigma: Any = None) -> Any:
        """The decomposition of new slices under the fitted factors, as :func:`project` gives it."""
        if not hasattr(self, "decomposition_"):
            raise ValueError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        options = {name: value for name, value in self.get_params().items() if name in CARRIED}
        return project(self.decomposition_, tensor, mask=mask, sigma=sigma, **options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options by name, as in scikit-learn."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **options: Any) -> Self:
        """Change options, as in scikit-learn."""
        if unknown := sorted(options.keys() - self.get_params().keys()):
            raise ValueError(f"{type(self).__name__} has no option {unknown[0]!r}.")
        for name, value in options.items():
            setattr(self, name, value)
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class _WeightedSlicesEstimator(_Estimator):
    init: Any = "auto"
    n_iter_max: int = 500
    tol: float = 1e-8
    n_starts: int | None = None
    mask: Any = None
    fixed: Mapping[str, Any] | None = None
    non_negative: bool | Iterable[str] = False
    random_state: Seed = 0
    verbose: bool = False
    callback: Callback | None = None
    return_errors: bool = False
    memory_limit: float = MEMORY_LIMIT
    ridge: float = 0.0
    sigma: Any = None
    robust: bool = False


@dataclass(eq=False, repr=False)
class ParaTuck2(_WeightedSlicesEstimator):
    """ParaTuck-2, with the options of :func:`paratuck2`. ``errors_`` is always kept."""

    _solver = paratuck2
    rank: int | Sequence[int] | None = None
    _: KW_ONLY
    shared_weights: bool = False


@dataclass(eq=False, repr=False)
class Dedicom(_WeightedSlicesEstimator):
    """Three-way DEDICOM, with the options of :func:`dedicom`. ``errors_`` is always kept."""

    _solver = dedicom
    rank: int | None = None
    _: KW_ONLY
    symmetric: bool | None = None


@dataclass(eq=False, repr=False)
class Parafac2(_Estimator):
    """PARAFAC2, with the options of :func:`parafac2`. ``errors_`` is always kept."""

    _solver = parafac2
    rank: int
    n_iter_max: int = 2000
    init: Any = "auto"
    svd: Any = "truncated_svd"
    normalize_factors: bool = False
    tol: float | None = 1e-8
    nn_modes: str | Iterable[int] | None = None
    random_state: Seed = 0
    verbose: bool = False
    return_errors: bool = False
    n_iter_parafac: int = 5
    linesearch: Any = False
    mask: Any = None
    _: KW_ONLY
    n_starts: int | None = None
    fixed: Mapping[str, Any] | None = None
    callback: Callback | None = None
    memory_limit: float = MEMORY_LIMIT
    ridge: float = 0.0
    sigma: Any = None
    robust: bool = False
    profiles: str | None = None
    smoothness: float = 0.0
    center: bool = False
