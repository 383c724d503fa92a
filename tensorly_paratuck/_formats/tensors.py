"""The decompositions as objects."""

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from .. import _backend as xp
from .._arguments import flag
from .._backend import Array
from .._linalg import adjoint, energy, outer
from .._rank_one import mode_factors
from .._tensorly import FactorizedTensor
from .labels import Labels, frame
from .report import Report

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
SIZES = ("shape", "rank", "_mode_shape")
Structure: TypeAlias = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]  # names, and sizes


class _Result:
    """What the results of all the solvers have."""

    _data_axes: ClassVar[dict[str, tuple[str | None, str | None]]]  # that each factor runs along
    # These may be None. Any says so without making a type checker demand a test before each use.
    report: Report | Any = None
    labels: Labels | Any = None

    def _named(self) -> dict[str, Array]:
        raise NotImplementedError

    def to_unfolded(self: Any, mode: int) -> Array:
        """The unfolding along a mode, ordered as ``tensorly.unfold`` orders it."""
        tensor = self.to_tensor()
        if mode not in range(-tensor.ndim, tensor.ndim):
            *others, last = map(str, range(tensor.ndim))
            raise ValueError(f"mode must be {', '.join(others)} or {last}, not {mode!r}.")
        with xp.using_backend_for(tensor):
            return tl.unfold(tensor, mode % tensor.ndim)

    def to_vec(self: Any) -> Array:
        """All entries as one vector."""
        return self.to_tensor().reshape((-1,))

    def to_frames(self) -> "dict[str, pd.DataFrame]":
        """Each factor as a pandas DataFrame, with a row per label and a column per component.

        So G and H come transposed. PARAFAC2's A includes its weights.
        """
        frames = {}
        for name, matrix in self._named().items():
            rows, columns = self._data_axes[name]
            values = xp.to_numpy(matrix)
            frames[name] = frame(values.T if columns else values, self.labels, rows or columns)
        return frames

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy with ``torch.Tensor.to`` applied to each array, and the same report and labels."""
        if any(xp.backend_of(factor) != "pytorch" for factor in self._named().values()):
            raise TypeError(
                "to() needs PyTorch factors. Fit a PyTorch tensor, or save the model and read it "
                'with load(path, "pytorch").'
            )
        return self._mapped(lambda array: array.to(*args, **kwargs))

    def _mapped(self, function: Callable[[Array], Array]) -> Self:
        """A copy with each array moved or converted, and the same report and labels."""
        arrays, structure = self._flattened()
        model = self._unflattened(xp.map_arrays(function, arrays), structure)
        model.report, model.labels = self.report, self.labels
        return model

    def _flattened(self) -> tuple[list[Any], Structure]:
        """For pytrees. A report would not describe transformed factors, so it stays behind.

        So do the labels, or models of one shape would differ in structure.
        """
        fields = {name: value for name, value in vars(self).items() if value is not None}
        sizes = tuple((name, fields[name]) for name in SIZES if name in fields)
        names = tuple(sorted(fields.keys() - {"report", "labels", *SIZES}))
        return [fields[name] for name in names], (names, sizes)

    @classmethod
    def _unflattened(cls, arrays: Iterable[Array], structure: Structure) -> Self:
        names, sizes = structure
        model = object.__new__(cls)  # unchecked, since JAX also passes objects other than arrays
        vars(model).update(zip(names, arrays, strict=True), **dict(sizes))
        return model


class _WeightedSlices(_Result, FactorizedTensor):
    """A stack of slices ``A diag(G[:, k]) F diag(H[:, k]) Bᵀ``.

    The methods work whichever backend is active.
    """

    _axes: ClassVar[dict[str, str]]  # each factor's dimensions, by letter
    # A mapping compares its items, which means nothing here.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, factors: Iterable[Array]) -> None:
        self.__dict__.update(zip(self._axes, _validated(factors, self._axes), strict=True))
        register_pytrees()

    def _named(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._axes}

    def _five(self) -> tuple[Array, ...]:
        """A, B, F, G and H, whichever of them are tied."""
        return tuple(self)

    def __iter__(self) -> Iterator[Array]:
        return (getattr(self, name) for name in self._axes)

    def __getitem__(self, index: int | slice) -> Array:
        return tuple(self)[index]

    def __len__(self) -> int:
        return len(self._axes)

    def __repr__(self) -> str:
        return f"{type(self).__name__} of shape {self.shape} and rank {self.rank}"

    @property
    def shape(self) -> tuple[int, int, int]:
        """(I, J, K)."""
        A, B, _, G, _ = self._five()
        return A.shape[0], B.shape[0], G.shape[1]

    def _parts(self, slices: slice = slice(None)) -> tuple[Array, Array, Array]:
        """A, the K×R×S cores of these slices, and B."""
        A, B, F, G, H = xp.promoted(*self._five())
        return A, outer(G.mT[slices], H.mT[slices]) * F, B

    def core(self) -> Array:
        """The R×S×K core, whose slice k is ``diag(G[:, k]) F diag(H[:, k])``."""
        return self._parts()[1].swapaxes(0, 1).mT

    def to_tensor(self) -> Array:
        """The full I×J×K tensor."""
        A, cores, B = self._parts()
        return (A @ cores @ B.mT).swapaxes(0, 1).mT

    def to_slice(self, k: int) -> Array:
        """Slice k, as an I×J matrix."""
        count = self.shape[2]
        if not -count <= operator.index(k) < count:
            raise IndexError(f"There is no slice {k}: the tensor has {count} slices.")
        A, cores, B = self._parts(slice(k % count, k % count + 1))
        return A @ cores[0] @ B.mT

    def norm(self) -> Array:
        """The Frobenius norm, computed without the full tensor."""
        A, cores, B = self._parts()
        size = abs(cores).max()
        cores = cores / (size + (size == 0))  # so that the squares cannot overflow
        weighted = adjoint(A) @ A @ cores @ (adjoint(B) @ B).mT
        return size * abs((cores.conj() * weighted).sum()) ** 0.5

    def interactions(self, per_slice: bool = False) -> Array:
        """The R×S energies of the terms (r, s), as shares of their sum.

        Term (r, s) is the part of the tensor that ``F[r, s]`` multiplies, and its energy is its
        squared norm. Unlike F's entries, the shares do not depend on how the factors are scaled.
        With ``per_slice=True`` each is divided among the slices, which gives R×S×K shares.
        """
        A, cores, B = self._parts()
        norms = abs(cores) * outer(energy(A.mT, 1), energy(B.mT, 1)) ** 0.5
        size = norms.max()
        energies = (norms / (size + (size == 0))) ** 2  # scaled, so that they cannot overflow
        shares = (energies / (energies.sum() + (size == 0))).swapaxes(0, 1).mT
        return shares if flag(per_slice, "per_slice") else shares.sum(-1)


class ParaTuck2Tensor(_WeightedSlices):
    """A tensor with slices ``A diag(G[:, k]) F diag(H[:, k]) Bᵀ``.

    Parameters
    ----------
    factors : (A, B, F, G, H)
        Matrices of I×R, J×S, R×S, R×K and S×K. They become attributes of the same names.

    Attributes
    ----------
    report : Report or None
        How the solver found these factors; ``None`` if none did.
    labels : dict or None
        Those of the data, under ``"rows"``, ``"columns"`` and ``"slices"``.
    """

    _axes: ClassVar = {"A": "IR", "B": "JS", "F": "RS", "G": "RK", "H": "SK"}
    _data_axes: ClassVar = {
        "A": ("rows", None),
        "B": ("columns", None),
        "F": (None, None),
        "G": (None, "slices"),
        "H": (None, "slices"),
    }
    A: Array
    B: Array
    F: Array
    G: Array
    H: Array

    @property
    def rank(self) -> tuple[int, int]:
        """(R, S)."""
        return self.F.shape[0], self.F.shape[1]


class DedicomTensor(_WeightedSlices):
    """A tensor with slices ``A diag(G[:, k]) F diag(G[:, k]) Aᵀ``.

    Parameters
    ----------
    factors : (A, F, G)
        Matrices of I×R, R×R and R×K. They become attributes of the same names.

    Attributes
    ----------
    report, labels
        As for :class:`ParaTuck2Tensor`.
    """

    _axes: ClassVar = {"A": "IR", "F": "RR", "G": "RK"}
    _data_axes: ClassVar = {name: ParaTuck2Tensor._data_axes[name] for name in "AFG"}
    A: Array
    F: Array
    G: Array

    def _five(self) -> tuple[Array, ...]:
        return self.A, self.A, self.F, self.G, self.G

    @property
    def rank(self) -> int:
        """R."""
        return self.F.shape[0]


class FittedParafac2Tensor(_Result, Parafac2Tensor):
    """TensorLy's ``Parafac2Tensor`` as :func:`parafac2` returns it, on its own backend.

    Attributes
    ----------
    weights : array
        R numbers that multiply the columns of A.
    factors : [A, B, C]
        Matrices of K×R, R×R and J×R.
    projections : list of array
        For each slice, P_k of I_k×R.
    report : Report or None
    labels : dict or None
        Those of the data, under ``"columns"`` and ``"slices"``, and a list for each slice under
        ``"rows"``.
    means : array or None
        What ``center=True`` subtracted from each column. The factors describe the rest.
    """

    _data_axes: ClassVar = {"A": ("slices", None), "B": (None, None), "C": ("columns", None)}
    weights: Array
    factors: list[Array]
    projections: list[Array]
    shape: tuple[tuple[int, int], ...]
    rank: int
    _profiles: list[Array] | None = None  # within their constraints, and very near P_k B
    _flexible_profiles: list[Array] | None = None  # which take the place of P_k B in the model
    _mode_shape: tuple[int, ...] | None = None  # of the axes that C runs over, if several
    means: Array | None = None

    def __init__(
        self, weights: Array, factors: list[Array], projections: list[Array], report: Report | None
    ) -> None:
        # TensorLy's constructor would check every projection again, on the active backend.
        self.weights = weights
        self.factors = factors
        self.projections = projections
        self.shape = tuple((len(projection), len(factors[2])) for projection in projections)
        self.rank = len(weights)
        self.report = report
        register_pytrees()

    def _named(self) -> dict[str, Array]:
        A, B, C = self.factors
        return {"A": A * self.weights, "B": B, "C": C}

    @property
    def profiles(self) -> list[Array]:
        """Each slice's ``P_k B``. Under a constraint, the nearest matrix that meets it exactly.

        With ``coupling`` they are the fitted profiles, and ``P_k B`` those of the nearest PARAFAC2.
        """
        held = self._flexible_profiles or self._profiles
        return held or [P @ self.factors[1] for P in self.projections]

    @property
    def mode_factors(self) -> list[Array]:
        """A matrix for each axis of a slice but its first. C is their Khatri-Rao product.

        All but the first have unit columns. For slices that are matrices, the list holds C alone.
        """
        if self._mode_shape is None:
            return [self.factors[2]]
        with xp.using_backend_for(self.weights):
            return mode_factors(self.factors[2], shape=self._mode_shape)

    def areas(self) -> Array:
        """The K×R sums of the scaled profiles: ``weights[r] * A[k, r] * profiles[k][:, r].sum()``.

        For chromatograms these are the peak areas, on the scale of C's unit columns.
        """
        with xp.using_backend_for(self.weights):
            return self._named()["A"] * tl.stack([profile.sum(0) for profile in self.profiles])

    def to_tensor(self) -> Array:
        """The slices with the data's axes, and with rows of zeros under the shorter ones."""
        with xp.using_backend_for(self.weights):
            slices = self._flexible_slices() if self._flexible_profiles else super().to_tensor()
        return slices.reshape((*slices.shape[:2], *(self._mode_shape or slices.shape[2:])))

    def _flexible_slices(self) -> Array:
        A, _, C = self._named().values()
        height = max(rows for rows, _ in self.shape)
        zeros = xp.zeros((height, self.rank), C)
        padded = [tl.concatenate([N, zeros[len(N) :]]) for N in self.profiles]
        return tl.stack(padded) * A[:, None] @ C.mT

    def norm(self) -> Array:
        return energy(self.to_vec(), 1) ** 0.5


Model: TypeAlias = ParaTuck2Tensor | DedicomTensor | Parafac2Tensor


def register_pytrees() -> None:
    for kind in (ParaTuck2Tensor, DedicomTensor, FittedParafac2Tensor):
        xp.register_pytree(kind, kind._flattened, kind._unflattened)


register_pytrees()


def check_model(model: T) -> T:
    if not isinstance(model, Model):
        raise TypeError(
            "Expected a ParaTuck2Tensor, DedicomTensor or Parafac2Tensor as the model, "
            f"but got {type(model).__name__}."
        )
    return model


def as_model(model: Any) -> Any:
    """A tuple ``(A, B, F, G, H)`` or ``(A, F, G)`` as its decomposition; anything else as it is."""
    # TensorLy's PARAFAC2 tuple has three parts too, but they are not all arrays.
    if not isinstance(model, tuple) or not all(map(xp.backend_of, model)):
        return model
    return DedicomTensor(model) if len(model) == 3 else ParaTuck2Tensor(model)


def paratuck2_to_tensor(factors: Iterable[Array]) -> Array:
    """The I×J×K tensor of a :class:`ParaTuck2Tensor` or of a tuple ``(A, B, F, G, H)``."""
    return ParaTuck2Tensor(factors).to_tensor()


def dedicom_to_tensor(factors: Iterable[Array]) -> Array:
    """The I×I×K tensor of a :class:`DedicomTensor` or of a tuple ``(A, F, G)``."""
    return DedicomTensor(factors).to_tensor()


def _validated(factors: Iterable[Array], axes: dict[str, str]) -> list[Array]:
    expected = f"Expected the {len(axes)} factors ({', '.join(axes)})"
    if not isinstance(factors, Iterable):
        raise TypeError(f"{expected}, but got {type(factors).__name__}.")
    matrices = [factor if xp.backend_of(factor) else tl.tensor(factor) for factor in factors]
    if len(matrices) != len(axes):
        raise ValueError(f"{expected}, but got {len(matrices)}.")
    xp.common_backend(matrices, "factors")
    sizes: dict[str, tuple[int, str]] = {}
    for (name, letters), matrix in zip(axes.items(), matrices, strict=True):
        shape = tuple(matrix.shape)
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"{name} must be a non-empty matrix, but has shape {shape}.")
        for letter, size in zip(letters, shape, strict=True):
            known, source = sizes.setdefault(letter, (size, name))
            if size != known:
                raise ValueError(
                    f"{name} must be {'×'.join(letters)} with {letter} = {known} as in {source}, "
                    f"but has shape {shape}."
                )
    return matrices
