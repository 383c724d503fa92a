"""The solvers as estimator classes for TensorLy and scikit-learn, which stays optional."""

import copy
import dataclasses
import itertools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partialmethod
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from .._arguments import Seed
from .._fitting.options import MEMORY_LIMIT, Callback, Constraints
from .._formats.tensors import DedicomTensor, FittedParafac2Tensor, ParaTuck2Tensor
from .._input.tables import By, is_table
from .._tensorly import DecompositionMixin
from .dedicom import dedicom
from .parafac2 import parafac2
from .paratuck2 import paratuck2
from .projection import project

if TYPE_CHECKING:
    from sklearn.utils import Tags
    from sklearn.utils.metadata_routing import MetadataRequest

Result = TypeVar("Result", ParaTuck2Tensor, DedicomTensor, FittedParafac2Tensor)

# The options that a report does not record, so transform always passes them to project.
SETTINGS = (
    "n_iter_max",
    "tol",
    "random_state",
    "verbose",
    "memory_limit",
    "layer",
    "mask_var",
    "device",
)
# The options that project takes from the report, unless they have changed since the fit.
OBJECTIVE = (
    "ridge",
    "robust",
    "non_negative",
    "nn_modes",
    "profiles",
    "smoothness",
    "coupling",
    "constraints",
)
# The arguments that describe the data, which cross-validation must split along with it.
METADATA = ("mask", "sigma", "by")


@dataclass(eq=False, repr=False, kw_only=True)
class _Estimator(DecompositionMixin, Generic[Result]):
    """An estimator is a dataclass whose fields are the options of its solver.

    A field's default is also a class attribute, so pickles that predate the field still work.
    """

    _solver: ClassVar[Callable[..., Any]]
    n_starts: int | None = None
    fixed: Mapping[str, Any] | None = None
    callback: Callback | None = None
    memory_limit: float = MEMORY_LIMIT
    ridge: float = 0.0
    sigma: Any = None
    robust: bool = False
    by: By = None
    constraints: Constraints = None
    layer: str | None = None
    mask_var: Any = None
    device: Any = None

    def fit_transform(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Result:
        """Fit the data, set ``decomposition_`` and ``errors_``, and return the decomposition.

        ``y`` is ignored. A ``mask``, ``sigma`` or ``by`` given here replaces the estimator's own,
        so that cross-validation can split it along with the data.
        """
        # Defaults are left out, so that the solver can warn if ``init`` had other options.
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        names = self._changed_from(defaults) | getattr(self, "_explicit", set())
        options = {name: getattr(self, name) for name in names} | {"return_errors": True}
        given = zip(METADATA, (mask, sigma, by), strict=True)
        options |= {name: value for name, value in given if value is not None}
        model, errors = type(self)._solver(tensor, **options)
        self.decomposition_: Result = model
        self.errors_: list[float] = errors
        self._fitted_params = self.get_params()
        return self.decomposition_

    def fit(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Self:
        """Fit the data as :meth:`fit_transform` does, and return the estimator."""
        self.fit_transform(tensor, mask=mask, sigma=sigma, by=by)
        return self

    def transform(
        self, tensor: Any, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> Result:
        """Decompose new slices with the shared factors held fixed, as :func:`project` does.

        A single table is split by the estimator's ``by``, unless another is given. The estimator's
        own ``mask`` and ``sigma`` describe the training data, so pass those of the new slices here.
        """
        if not self.__sklearn_is_fitted__():
            error = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
            raise error(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        if by is None and is_table(tensor):
            by = self.by
        # An old pickle has no record of its fit's options, so all of them count as changed.
        changed = self._changed_from(getattr(self, "_fitted_params", {}))
        names = changed.intersection(OBJECTIVE).union(SETTINGS)
        options = {name: getattr(self, name) for name in names}
        return project(self.decomposition_, tensor, mask=mask, sigma=sigma, by=by, **options)

    def score(
        self, tensor: Any, y: object = None, *, mask: Any = None, sigma: Any = None, by: By = None
    ) -> float:
        """The negative relative error of the projected slices, so that greater is better.

        New slices get their own weights, so the score tends to rise with the rank. To choose a
        rank, look for where the score levels off, or use :func:`compare_ranks`.
        """
        return -self.transform(tensor, mask=mask, sigma=sigma, by=by).report.relative_error

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the options by name, as in scikit-learn."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **options: Any) -> Self:
        """Change options, as in scikit-learn."""
        if unknown := sorted(options.keys() - self.get_params().keys()):
            raise ValueError(f"{type(self).__name__} has no option {unknown[0]!r}.")
        self.__dict__.update(options)
        self._explicit: set[str] = options.keys() | getattr(self, "_explicit", set())
        return self

    def _changed_from(self, earlier: Mapping[str, Any]) -> set[str]:
        """The names of the options whose values differ from the ``earlier`` ones."""
        return {
            name
            for name, value in self.get_params().items()
            if name not in earlier or not _unchanged(value, earlier[name])
        }

    def get_metadata_routing(self) -> "MetadataRequest":
        """Request ``mask``, ``sigma`` and ``by`` from scikit-learn's metadata routing.

        They are requested by default, since ignoring one of them would give a wrong score.
        """
        from sklearn.utils.metadata_routing import MetadataRequest

        request = MetadataRequest(owner=type(self).__name__)
        for method, name in itertools.product(("fit", "transform", "score"), METADATA):
            getattr(request, method).add_request(param=name, alias=True)
        request.score.add_request(param="sample_weight", alias=None)  # Pipeline.score names it
        return copy.deepcopy(getattr(self, "_metadata_request", request))

    def _set_request(self, method: str, **aliases: bool | str | None) -> Self:
        """Change which metadata a method requests, or under which name, as in scikit-learn."""
        request = self.get_metadata_routing()
        for name, alias in aliases.items():
            getattr(request, method).add_request(param=name, alias=alias)
        self._metadata_request = request  # sklearn.base.clone copies this attribute
        return self

    set_fit_request = partialmethod(_set_request, "fit")
    set_transform_request = partialmethod(_set_request, "transform")
    set_score_request = partialmethod(_set_request, "score")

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


def _unchanged(value: Any, earlier: Any) -> bool:
    """Scalars are compared by value. Arrays and other objects must be the very same."""
    scalars = all(isinstance(own, str | int | float) for own in (value, earlier))
    return value is earlier or (scalars and value == earlier)


@dataclass(eq=False, repr=False, kw_only=True)
class _WeightedSlicesEstimator(_Estimator[Result]):
    init: Any = "auto"
    n_iter_max: int = 500
    tol: float = 1e-8
    mask: Any = None
    non_negative: bool | Iterable[str] = False
    random_state: Seed = 0
    verbose: bool = False
    return_errors: bool = False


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
    profiles: str | None = None
    smoothness: float = 0.0
    coupling: float | None = None
    center: bool = False
