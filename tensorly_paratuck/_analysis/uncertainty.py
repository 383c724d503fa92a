"""Standard errors of a fitted model's factors."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of, fixed_names, slices_for
from .._fitting.linearisation import AT_ONCE, Group, Linearisation
from .._formats.tensors import Model
from .._linalg import TINY, abs2, adjoint, block_matrix, diagonal, flatten, outer
from .._probes import normal

NULL = 1e-11  # an eigenvalue of the scaled Gauss-Newton matrix under this is rounding
DRAWS, NULL_DRAWS = 1000, 4  # a thousand give each standard error to about 2%
STEP = 1e-7  # of the factors' size: the canonical form is linear over it, and rounding still small
LOOSE = 1e-4  # an entry that follows a change which leaves the model as it is by this share
MOST_UNKNOWNS = 6000  # in one dense matrix, whose eigenvectors then take about a minute

Change: TypeAlias = tuple[Array, Array]  # of the shared unknowns (n, N) and the weights (n, K, m)


def standard_errors(
    data: Any,
    model: Model,
    *,
    mask: Any = None,
    sigma: Any = None,
    fixed: Mapping[str, Any] | Iterable[str] | None = None,
) -> dict[str, Array]:
    """How far noise moves each entry of each factor, in the canonical form.

    This assumes that the model is right, that it is the least-squares fit, and that the noise is
    independent and small enough for the model to be linear over it. The noise's level comes from
    the residuals; ``sigma`` gives only its pattern, as by default in SciPy's ``curve_fit``. A ridge
    and the constraints on signs and profiles are not taken into account. The covariance is exact,
    and is carried to the canonical form by seeded draws that are good to about 2%. A tie in that
    form's order or signs can fall either way, which is not counted.

    PARAFAC2's projections follow the noise, and so bias its factors. Its errors are therefore root
    mean squares, which include that bias.

    Parameters
    ----------
    data
        In any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    mask, sigma : optional
        As they were given to the solver.
    fixed : dict or names, optional
        The factors that are known. The default is those that the fit held fixed.

    Returns
    -------
    dict
        From each factor's name to an array of its shape: zero for a fixed factor, and infinity
        where the data does not determine an entry. For complex factors it is the root of the
        mean squared modulus.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> tensor = tlp.random_dedicom((8, 8, 20), 2, full=True, random_state=0)
    >>> tensor += 0.01 * np.random.default_rng(0).standard_normal(tensor.shape)
    >>> errors = tlp.standard_errors(tensor, tlp.dedicom(tensor, 2))
    >>> errors["A"].shape, bool(errors["A"].max() < 0.01)
    ((8, 2), True)
    """
    family = family_of(model)
    with slices_for(model, data, mask, sigma, full_rank=True) as slices:
        stack, held = slices.stack, fixed_names(model, fixed)
        observed = round(stack.entries * (1 - stack.missing))
        cost = float(slices.squares(*family.sides(model, slices))[1].sum())
        linear = family.linearised(model, slices, held, cost / observed)
        noise, null, drift, rank = _covariances(linear)
        # Symmetric data has each of its noise's values twice, which the counts above miss.
        repeats = family.repeats(model, slices)
        freedom = observed - repeats * (rank + linear.spare)
        level = math.sqrt(repeats * cost / freedom) if freedom > 0 else math.inf
        rng = np.random.default_rng(0)
        base = _unchanged(linear, rng)
        sizes = {name: _size(M) + TINY for name, M in base.items()}
        spreads, _ = _spreads(linear, base, noise.draw, DRAWS, rng)
        loose, reach = _spreads(linear, base, null.draw, NULL_DRAWS, rng)
        least = LOOSE * reach
        loose = {n: _undetermined(least * sizes[n] < S, spreads[n]) for n, S in loose.items()}
        if level < math.inf:
            biases, _ = _spreads(linear, base, lambda *_: drift, 1, rng)
            spreads = {n: (S**2 + (level * biases[n]) ** 2) ** 0.5 for n, S in spreads.items()}
        if held:  # a fit leaves the scale of its fixed factors with one of the others
            own = family.named(model)
            spreads = {name: S * _size(own[name]) / sizes[name] for name, S in spreads.items()}
        real = stack.dtype.replace("complex128", "float64").replace("complex64", "float32")
        return {
            name: xp.cast(tl.where(loose[name], math.inf, tl.where(S > 0, level * S, 0.0)), real)
            for name, S in spreads.items()
        }


def _undetermined(loose: Array, spread: Array) -> Array:
    """Also the peak of a unit column that is free to turn, which moves only at second order."""
    still = spread < LOOSE * spread.mean(0)
    return loose | (still & loose.any(0))


class Sampler(NamedTuple):
    """Turns white noise into changes of the unknowns."""

    shared: Array  # (N, N)
    own: Array  # (K, m, m)
    following: Array  # (K, m, N): how each slice's weights follow the shared unknowns

    def draw(self, count: int, rng: np.random.Generator) -> Change:
        def white(*shape: int) -> Array:
            return normal(rng, shape, self.shared) / (1 + xp.is_complex(self.shared)) ** 0.5

        shared = self.shared @ white(len(self.shared), count)
        own = self.own @ white(*self.own.shape[:2], count) - self.following @ shared
        return shared.mT, tl.moveaxis(own, -1, 0)


def _covariances(linear: Linearisation) -> tuple[Sampler, Sampler, Change, int]:
    """Samplers of the error under unit noise and of what is undetermined, the bias and the rank."""
    m = linear.weights
    schur: Array = 0  # over the shared unknowns and the drift, once each slice's own are eliminated
    diagonals: Array = 0
    rank = 0
    parts = []
    for group in linear.groups:
        matrix, N = _normal_matrix(group, linear.right, linear.right_is)
        shared_rows = matrix[:, :N]
        own_rows = matrix[:, N + 1 :]
        own = _inverse(own_rows[..., N + 1 :], diagonal(own_rows[..., N + 1 :]).real)
        following = own.solve(own_rows[..., : N + 1])
        schur = schur + (shared_rows[..., : N + 1] - shared_rows[..., N + 1 :] @ following).sum(0)
        diagonals = diagonals + diagonal(shared_rows[..., :N]).real.sum(0)
        rank += own.rank
        parts.append(
            (_square_root(own.root[:, :m]), _square_root(own.null[:, :m]), following[:, :m])
        )
    own_root, own_null, following = (tl.concatenate(part) for part in zip(*parts, strict=True))
    shared = _inverse(schur[:, :N], diagonals)
    links = following[..., :N]
    drift = shared.solve(schur[:, N:])[:, 0]
    bias = drift[None], (following[..., N] - links @ drift)[None]
    noise = Sampler(shared.root, own_root, links)
    null = Sampler(shared.null, own_null, links)
    return noise, null, bias, rank + shared.rank


def _normal_matrix(group: Group, right: Array, right_is: str) -> tuple[Array, int]:
    """Each slice's Gauss-Newton matrix over N shared unknowns, the drift and its own; and N."""
    L, (J, S) = group.left, right.shape
    D = tl.concatenate([*group.shared, group.drift[..., None], *group.own], axis=-1)
    (k, I, _, p), N = D.shape, sum(part.shape[-1] for part in group.shared)
    if p + J * S > MOST_UNKNOWNS:
        raise ValueError(
            f"Standard errors would need a dense matrix over {p + J * S} unknowns, and at most "
            f"{MOST_UNKNOWNS} are supported. Missing entries and a sigma that varies within a "
            "slice add many, so do without those, or lower the rank."
        )
    W = xp.zeros((k, I, J), L) + (1 if group.weights is None else group.weights)
    by_row = (W @ flatten(outer(right.conj(), right))).reshape((k, I, S, S))
    inner = adjoint(D.reshape((k, I * S, p))) @ (by_row @ D).reshape((k, I * S, p))
    if right_is == "fixed":
        return inner, N
    by_column = (W.mT @ flatten(outer(L.conj(), L))).reshape((k, J, S, 1, S))
    alone = (by_column * xp.eye(J, L)[:, None, :, None]).reshape((k, J * S, J * S))
    links = (W[:, :, None] * adjoint(right))[..., None] * L[:, :, None, None]
    across = adjoint(D.reshape((k, I * S, p))) @ links.reshape((k, I * S, J * S))
    if right_is == "free":
        return block_matrix([[alone, adjoint(across)], [across, inner]]), N + J * S
    first = xp.eye(p, L)[: J * S]
    across = across @ first
    return inner + across + adjoint(across) + first.mT @ alone @ first, N


class Inverse(NamedTuple):
    """A generalised inverse of positive semidefinite matrices (..., n, n)."""

    root: Array  # the inverse is root rootᴴ
    null: Array  # spans the null space
    rank: int  # summed over the batch

    def solve(self, right: Array) -> Array:
        return self.root @ (adjoint(self.root) @ right)


def _inverse(matrix: Array, diagonals: Array) -> Inverse:
    """The ``diagonals`` (..., n) equilibrate the matrices.

    Seeded draws pass through both parts. So each is V f(Λ) Vᴴ, which stays as it is when rounding
    turns the eigenvectors V.
    """
    if not matrix.shape[-1]:
        return Inverse(matrix, matrix, 0)
    scales = (diagonals + NULL**2 * xp.largest(diagonals) + TINY) ** -0.5
    values, vectors = xp.eigh(matrix * outer(scales, scales))
    kept = values > max(NULL, 1e3 * xp.epsilon(values))

    def with_spectrum(spectrum: Array) -> Array:
        return scales[..., None] * (vectors * spectrum[..., None, :] @ adjoint(vectors))

    root = with_spectrum(tl.where(kept, (abs(values) + TINY) ** -0.5, 0.0))
    return Inverse(root, with_spectrum(xp.asarray(~kept, values)), int(kept.sum()))


def _square_root(wide: Array) -> Array:
    """The Hermitian square root (k, m, m) of W Wᴴ, for matrices W (k, m, n)."""
    if not wide.shape[1]:
        return wide[..., :0]
    basis, values, _ = xp.svd(wide)
    return basis * values[:, None] @ adjoint(basis)


def _unchanged(linear: Linearisation, rng: np.random.Generator) -> dict[str, Array]:
    shared, own = (
        xp.zeros((1, *[1] * at, len(size)), linear.right) for at, size in enumerate(linear.sizes)
    )
    return linear.changed(shared, own, rng)


def _size(factor: Array) -> float:
    return float(abs2(factor).mean()) ** 0.5


def _spreads(
    linear: Linearisation,
    base: dict[str, Array],
    draw: Callable[[int, np.random.Generator], Change],
    draws: int,
    rng: np.random.Generator,
) -> tuple[dict[str, Array], float]:
    """The root mean square of each entry's change in the canonical form.

    Also returns how far a draw moves the unknowns at most, as a share of their factor's size.
    """
    pairs = zip(draw(NULL_DRAWS, rng), linear.sizes, strict=True)
    reach = max(float(abs(part / size).max()) for part, size in pairs if len(size)) + TINY
    count = max(1, min(draws, AT_ONCE // sum(math.prod(M.shape) for M in base.values())))
    sums: dict[str, Any] = dict.fromkeys(base, 0.0)
    for _ in range(rounds := math.ceil(draws / count)):
        shared, own = (STEP / reach * part for part in draw(count, rng))
        moved = linear.changed(shared, own, rng)
        sums = {name: sums[name] + abs2(M - base[name]).mean(0) for name, M in moved.items()}
    return {name: (S / rounds) ** 0.5 * reach / STEP for name, S in sums.items()}, reach
