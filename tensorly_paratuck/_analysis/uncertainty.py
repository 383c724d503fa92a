"""Standard errors of a fitted model's factors."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of, known_factors
from .._fitting.linearisation import AT_ONCE, Group, Linearisation, Right
from .._formats.tensors import Model
from .._input.arrays import converted
from .._input.reading import By
from .._linalg import TINY, abs2, adjoint, block_matrix, diagonal, flatten, outer
from .._probes import normal
from .._warnings import ConvergenceWarning, warn
from .fitted import FittedData, fitted_data, unreplicated

NULL = 1e-11  # an eigenvalue of the scaled Gauss-Newton matrix under this is rounding
DRAWS = 1000  # which give each standard error to about 2%
NULL_DRAWS = 4  # which show what is undetermined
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
    robust: bool | None = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    fixed: Mapping[str, Any] | Iterable[str] | None = None,
) -> dict[str, Array]:
    """How far noise moves each entry of each factor, in the canonical form.

    These errors are local: they describe the surroundings of this fit, and say nothing of distant
    factors that fit as well. :func:`stability` tests that by refitting.

    This assumes that the model is right, that it is the fit of this data, and that the noise is
    independent and small enough for the model to be linear over it. Entries are weighted as in the
    fit. The noise's level comes from the residuals; ``sigma`` gives only its pattern, as by default
    in SciPy's ``curve_fit``. The errors say what the data alone determines: a ridge or a
    constraint on signs or profiles steadies a fit beyond them. The covariance is exact, and is
    carried to the canonical form by seeded draws that are good to about 2%. A tie in that form's
    order or signs can fall either way, which is not counted.

    PARAFAC2's projections follow the noise, and so bias its factors. Its errors are therefore root
    mean squares, which include that bias.

    Parameters
    ----------
    data
        In any form that the model's solver takes.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    mask, sigma, by, layer, mask_var : optional
        As they were given to the solver. If the fit had a mask or ``sigma``, a call without warns.
    robust : bool, optional
        Whether outliers get little weight. The default follows the fit.
    fixed : dict or names, optional
        The factors that are known, with NaN for their free entries. The default follows the fit.

    Returns
    -------
    dict
        From each factor's name to an array of its shape: zero for a known entry, and infinity
        where the data does not determine an entry. For complex factors it is the root of the
        mean squared modulus.

    Warns
    -----
    ConvergenceWarning
        If the fit was not replicated, since these errors look only near it.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> tensor = tlp.random_dedicom((8, 8, 20), 2, full=True, random_state=0)
    >>> tensor += 0.01 * np.random.default_rng(0).standard_normal(tensor.shape)
    >>> errors = tlp.standard_errors(tensor, tlp.dedicom(tensor, 2))
    >>> errors["A"].shape, bool(errors["A"].max() < 0.01)
    ((8, 2), True)
    """
    held = known_factors(model, fixed)
    with fitted_data(
        model,
        data,
        mask=mask,
        sigma=sigma,
        robust=robust,
        by=by,
        layer=layer,
        mask_var=mask_var,
        full_rank=True,
    ) as fitted:
        errors = _errors(model, fitted, held)
    if sentence := unreplicated(model):
        message = f"{sentence} These standard errors are local, and leave that out. Use stability."
        warn(message, ConvergenceWarning)
    return errors


def _errors(model: Model, fitted: FittedData, held: dict[str, Array]) -> dict[str, Array]:
    family = family_of(model)
    data = fitted.slices
    stack = data.stack
    entries = round(stack.entries * (1 - stack.missing)) - fitted.discounted
    cost = float(data.squares(*family.sides(model, data))[1].sum())
    linear = family.linearised(model, data, held, cost / entries)
    noise, null, bias, rank = _covariances(linear)

    unknowns = rank + linear.spare + (stack.shape[2] if stack.centre else 0)
    # Symmetric data has each of its noise's values twice, which the counts above miss.
    repeats = family.repeats(model, data)
    freedom = entries - repeats * unknowns
    deviation = math.sqrt(repeats * cost / freedom) if freedom > 0 else math.inf

    rng = np.random.default_rng(0)
    base = _unchanged(linear, rng)
    spreads, span = _spreads(linear, base, noise.draw, DRAWS, rng)
    drifts, reach = _spreads(linear, base, null.draw, NULL_DRAWS, rng)
    biases, _ = _spreads(linear, base, lambda *_: bias, 1, rng)

    real = stack.dtype.replace("complex128", "float64").replace("complex64", "float32")
    errors = {}
    for name, spread in spreads.items():
        size = _size(base[name]) + TINY
        undetermined = _undetermined(drifts[name] > LOOSE * reach * size, spread)
        if deviation < math.inf:
            spread = (spread**2 + (deviation * biases[name]) ** 2) ** 0.5
        # A change that is lost in rounding is no evidence that an entry cannot move.
        free = ~xp.isfinite(converted(held[name], stack.like, "the model")) if name in held else 1.0
        spread = spread + free * xp.epsilon(spread) * abs(base[name][0]).max() * span / STEP
        if held:  # a fit leaves the scale of its fixed factors with one of the others
            spread = spread * _size(family.named(model)[name]) / size
        error = tl.where(spread > 0, deviation * spread, 0.0)
        errors[name] = xp.cast(tl.where(undetermined, math.inf, error), real)
    return errors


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
            values = normal(rng, shape, self.shared)
            return values / 2**0.5 if xp.is_complex(values) else values

        shared = self.shared @ white(len(self.shared), count)
        own = self.own @ white(*self.own.shape[:2], count) - self.following @ shared
        return shared.mT, tl.moveaxis(own, -1, 0)


def _covariances(linear: Linearisation) -> tuple[Sampler, Sampler, Change, int]:
    """Samplers of the error under unit noise and of what is undetermined, the bias and the rank."""
    m = linear.weights
    schur: Array = 0  # over the shared unknowns and the drift, once each slice's own are eliminated
    diagonals: Array = 0
    rank = first = 0
    parts = []
    for group in linear.groups:
        matrix, N = _normal_matrix(group, linear.right, linear.right_is)
        shared_rows = matrix[:, :N]
        own_rows = matrix[:, N + 1 :]
        own_matrix = own_rows[..., N + 1 :]
        movable = linear.movable[1][first : first + len(matrix)]
        first += len(matrix)
        movable = tl.concatenate([movable, 1 + 0 * own_matrix[:, 0, m:].real], axis=1) if m else 1.0
        own = _inverse(own_matrix, diagonal(own_matrix).real, movable)
        following = own.solve(own_rows[..., : N + 1])
        schur = schur + (shared_rows[..., : N + 1] - shared_rows[..., N + 1 :] @ following).sum(0)
        diagonals = diagonals + diagonal(shared_rows[..., :N]).real.sum(0)
        rank += own.rank
        parts.append(
            (_square_root(own.root[:, :m]), _square_root(own.null[:, :m]), following[:, :m])
        )
    own_root, own_null, following = (tl.concatenate(part) for part in zip(*parts, strict=True))
    shared = _inverse(schur[:, :N], diagonals, linear.movable[0])
    links = following[..., :N]
    drift = shared.solve(schur[:, N:])[:, 0]
    bias = drift[None], (following[..., N] - links @ drift)[None]
    noise = Sampler(shared.root, own_root, links)
    null = Sampler(shared.null, own_null, links)
    return noise, null, bias, rank + shared.rank


def _normal_matrix(group: Group, right: Array, right_is: Right) -> tuple[Array, int]:
    """Each slice's Gauss-Newton matrix over N shared unknowns, the drift and its own; and N."""
    L = group.left
    J, S = right.shape
    D = tl.concatenate([*group.shared, group.drift[..., None], *group.own], axis=-1)
    k, I, _, p = D.shape
    N = sum(part.shape[-1] for part in group.shared)
    if p + J * S > MOST_UNKNOWNS:
        raise ValueError(
            f"Standard errors would need a dense matrix over {p + J * S} unknowns, and at most "
            f"{MOST_UNKNOWNS} are supported. Missing or discounted entries and a sigma that varies "
            "within a slice add many, so do without those, or lower the rank."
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


def _inverse(matrix: Array, diagonals: Array, movable: Array) -> Inverse:
    """The ``diagonals`` (..., n) equilibrate the matrices. What is not ``movable`` is left out.

    Seeded draws pass through both parts. So each is V f(Λ) Vᴴ, which stays as it is when rounding
    turns the eigenvectors V.
    """
    if not matrix.shape[-1]:
        return Inverse(matrix, matrix, 0)
    scales = movable * (diagonals + NULL**2 * xp.largest(diagonals) + TINY) ** -0.5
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
    shared = xp.zeros((1, len(linear.sizes[0])), linear.right)
    own = xp.zeros((1, 1, len(linear.sizes[1])), linear.right)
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
