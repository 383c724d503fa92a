"""The solvers as estimator classes, for TensorLy and for scikit-learn, which stays optional."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from .._arguments import Seed
from .._fitting.options import MEMORY_LIMIT, Callback
from .._formats.tensors import DedicomTensor, FittedParafac2Tensor, ParaTuck2Tensor
from .._input.tables import By, is_table
from .._tensorly import DecompositionMixin
from .dedicom import dedicom
from .parafac2 import parafac2
from .paratuck2 import paratuck2
from .projection import project

if TYPE_CHECKING:
    from sklearn.utils import Tags

Result = TypeVar("Result", ParaTuck2Tensor, DedicomTensor, FittedParafac2Tensor)

# What transform passes to project: how to run, which no report records, and what to minimise.
SETTINGS = ("n_iter_max", "tol", "random_state", "verbose", "memory_limit")
OBJECTIVE = ("ridge", "robust", "non_negative", "nn_modes", "profiles", "smoothness")


class _Estimator(DecompositionMixin, Generic[Result]):
    """A subclass is a dataclass whose fields are its solver's options.

    A field's default is also a class attribute, which serves pickles made before the field was.
    """

    _solver: ClassVar[Callable[..., Any]]
    by: By
    decomposition_: Result
    errors_: list[float]

    def fit_transform(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Result:
        """Fit the data, set ``decomposition_`` and ``errors_``, and return the decomposition.

        ``y`` is ignored. A ``mask``, ``sigma`` or ``by`` given here replaces the estimator's own,
        so that cross-validation can split it along with the data.
        """
        given = {"mask": mask, "sigma": sigma, "by": by}
        options = self.get_params() | {"return_errors": True}
        options |= {name: value for name, value in given.items() if value is not None}
        self.decomposition_, self.errors_ = type(self)._solver(tensor, **options)
        return self.decomposition_

    def fit(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Self:
        """The same, but return the estimator."""
        self.fit_transform(tensor, mask=mask, sigma=sigma, by=by)
        return self

    def transform(
        self, tensor: Any, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Result:
        """The decomposition of new slices under the fitted factors, as :func:`project` gives it.

        One table is split by the estimator's ``by``, unless another is given.
        """
        if not self.__sklearn_is_fitted__():
            error = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
            raise error(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        if by is None and is_table(tensor):
            by = self.by
        # The report has the objective too, but not in an old pickle, nor after set_params.
        own = self.get_params()
        options = {name: own[name] for name in SETTINGS + OBJECTIVE if name in own}
        return project(self.decomposition_, tensor, mask=mask, sigma=sigma, by=by, **options)

    def score(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> float:
        """Minus the relative error of the projected slices, so that greater is better.

        New slices get weights of their own, so the score tends to rise with the rank. To choose a
        rank, look for where it levels off, or use :func:`compare_ranks`.
        """
        return -self.transform(tensor, mask=mask, sigma=sigma, by=by).report.relative_error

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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "decomposition_")

    def __sklearn_tags__(self) -> "Tags":
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(preserves_dtype=[]),  # the output is no array
            input_tags=InputTags(three_d_array=True, sparse=True, allow_nan=True),
        )


@dataclass(eq=False, repr=False, kw_only=True)
class _WeightedSlicesEstimator(_Estimator[Result]):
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
    by: By = None


@dataclass(eq=False, repr=False)
class ParaTuck2(_WeightedSlicesEstimator[ParaTuck2Tensor]):
    """ParaTuck-2, with the options of :func:`paratuck2`. ``errors_`` is always kept."""

    _solver = paratuck2
    rank: int | Sequence[int] | None = None
    _: KW_ONLY
    shared_weights: bool = False


@dataclass(eq=False, repr=False)
class Dedicom(_WeightedSlicesEstimator[DedicomTensor]):
    """Three-way DEDICOM, with the options of :func:`dedicom`. ``errors_`` is always kept."""

    _solver = dedicom
    rank: int | None = None
    _: KW_ONLY
    symmetric: bool | None = None


@dataclass(eq=False, repr=False)
class Parafac2(_Estimator[FittedParafac2Tensor]):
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
    by: By = None
