"""Standard errors of a fitted model's factors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np
import tensorly as tl

from .. import _backend as xp
from .._backend import Array
from .._families import family_of, known_factors
from .._fitting.linearisation import AT_ONCE, Linearisation
from .._fitting.request import with_twins
from .._formats.tensors import Model
from .._input.arrays import converted
from .._input.reading import By
from .._linalg import TINY, abs2
from .._parafac2.areas import has_unseen_bias
from .._parafac2.structure import Structure
from .._warnings import ConvergenceWarning, warn
from .covariance import NULL, Sampler, covariance_of
from .fitted import FittedData, fitted_data, refuse_flexible, unreplicated

REAL = {"complex128": "float64", "complex64": "float32"}
DRAWS = 1000  # which give each standard error to about 2%
NULL_DRAWS = 4  # which show what is undetermined
STEP = 1e-7  # of the factors' size: the canonical form is linear over it, and rounding still small
LOOSE = 1e-4  # an entry that follows a change which leaves the model as it is by this share


class _WithAreas(dict[str, Array]):
    """The errors of the factors, which also gives those of the areas when they are asked for.

    The areas are not among the keys, so that a loop over the errors meets only factors.
    """

    def __init__(self, errors: dict[str, Array], too_small: bool) -> None:
        super().__init__(errors)
        self._areas = self.pop("areas")
        self._too_small = too_small
        xp.register_pytree(_WithAreas, _WithAreas._flattened, _WithAreas._unflattened)

    def _flattened(self) -> tuple[list[Array], tuple[str, ...]]:
        """For pytrees, which take only a plain dict for one. The areas stay behind."""
        return list(self.values()), tuple(self)

    @staticmethod
    def _unflattened(arrays: Iterable[Array], names: tuple[str, ...]) -> dict[str, Array]:
        return dict(zip(names, arrays, strict=True))

    def __missing__(self, name: str) -> Array:
        if name != "areas":
            raise KeyError(name)
        if self._too_small:
            warn(
                "The errors of the areas are too small, because non-negative profiles bias them "
                "more when C may be negative. Fit with nn_modes=[0, 2], or with free profiles.",
                ConvergenceWarning,
            )
        return self._areas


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
    mean squares, which include that bias. Those of the areas also include the bias of non-negative
    profiles, which clip the noise wherever a compound is absent.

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
        mean squared modulus. For PARAFAC2, indexing with ``["areas"]`` gives the errors of
        ``model.areas()``. The keys are only the factors.

    Warns
    -----
    ConvergenceWarning
        If the fit was not replicated, since these errors look only near it, and on reading
        ``["areas"]`` if the profiles are non-negative and C is not, since those are then too small.

    Examples
    --------
    >>> import numpy as np, tensorly_paratuck as tlp
    >>> tensor = tlp.random_dedicom((8, 8, 20), 2, full=True, random_state=0)
    >>> tensor += 0.01 * np.random.default_rng(0).standard_normal(tensor.shape)
    >>> errors = tlp.standard_errors(tensor, tlp.dedicom(tensor, 2))
    >>> errors["A"].shape, bool(errors["A"].max() < 0.01)
    ((8, 2), True)
    """
    refuse_flexible(model, "standard_errors")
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
        errors = _errors(model, fitted, known_factors(model, fixed))
    if sentence := unreplicated(model):
        warn(
            f"{sentence} These standard errors are local and leave that out, but "
            "stability(data, model) tests it.",
            ConvergenceWarning,
        )
    return errors


def _errors(model: Model, fitted: FittedData, held: dict[str, Array]) -> dict[str, Array]:
    family = family_of(model)
    data = fitted.slices
    stack = data.stack
    entries = round(stack.entries * (1 - stack.missing)) - fitted.discounted
    cost = float(data.squares(*family.sides(model, data))[1].sum())
    linear = family.linearised(model, data, held, cost / entries)
    noise, null, bias, spectrum, own_ranks = covariance_of(linear)

    # The rows that a tall factor's small form leaves out are unknowns too.
    talls = ((linear.factors[name], tall.small) for name, tall in linear.shared.items())
    spare = linear.spare + sum((len(M) - len(small)) * M.shape[1] for M, small in talls)
    rank = int((spectrum > NULL).sum() + own_ranks.sum())
    unknowns = rank + spare + stack.centre * stack.shape[2]
    freedom = entries - linear.repeats * unknowns
    deviation = math.sqrt(linear.repeats * cost / freedom) if freedom > 0 else math.inf

    rng = np.random.default_rng(0)
    base = linear.canonical({name: M[None] for name, M in linear.factors.items()})
    spreads, span = _spreads(linear, base, noise, DRAWS, rng)
    drifts, reach = _spreads(linear, base, null, NULL_DRAWS, rng)
    biases, _ = _spreads(linear, base, lambda *_: bias, 1, rng)

    home, dtype = stack.like, stack.dtype
    if not xp.has_double(stack.parts[0]):  # the host has stood in for that device
        home, dtype = stack.parts[0], "float32"
    held = with_twins(held, linear.structure)
    figures = family.named(model)
    if "areas" in base:
        figures = figures | {"areas": model.areas() if hasattr(model, "areas") else base["areas"]}
    further = linear.further(deviation) if deviation < math.inf else {}
    errors = {}
    for name, factor in figures.items():
        spread, size = spreads[name], _size(base[name])
        undetermined = _undetermined(drifts[name] > LOOSE * reach * size, spread)
        if deviation < math.inf:
            spread = (spread**2 + (deviation * biases[name]) ** 2) ** 0.5
        # A change that is lost in rounding is no evidence that an entry cannot move.
        spread = spread + xp.epsilon(spread) * abs(base[name]).max() * span / STEP
        if name in further:
            spread = (spread**2 + further[name] / (deviation + TINY) ** 2) ** 0.5
        if held:  # a fit leaves the scale of its fixed factors with one of the others
            spread = spread * _size(factor) / size
        error = tl.where(undetermined, math.inf, deviation * spread)
        if name in held:
            known = xp.isfinite(converted(held[name], stack.like, "the model"))
            error = tl.where(known, 0.0, error)
        errors[name] = xp.asarray(error, home, REAL.get(dtype, dtype))
    if "areas" in errors:
        return _WithAreas(errors, has_unseen_bias(cast(Structure, linear.structure)))
    return errors


def _undetermined(loose: Array, spread: Array) -> Array:
    """Also the peak of a unit column that is free to turn, which moves only at second order."""
    still = spread < LOOSE * spread.mean(0)
    return loose | (still & loose.any(0))


def _size(factor: Array) -> float:
    return float(abs2(factor).mean()) ** 0.5 + TINY


def _spreads(
    linear: Linearisation,
    base: dict[str, Array],
    draw: Sampler,
    draws: int,
    rng: np.random.Generator,
) -> tuple[dict[str, Array], float]:
    """The root mean square of each entry's change in the canonical form.

    Also returns how far a draw moves the unknowns at most, as a share of their factor's size.
    """
    trial = linear.changes(*draw(NULL_DRAWS, rng), rng)
    shares = (float(abs(M).max()) / _size(linear.factors[name]) for name, M in trial.items())
    reach = max(shares) + TINY
    count = max(1, min(draws, AT_ONCE // sum(math.prod(M.shape) for M in base.values())))
    sums: dict[str, Any] = dict.fromkeys(base, 0.0)
    for _ in range(rounds := math.ceil(draws / count)):
        changes = linear.changes(*draw(count, rng), rng).items()
        moved = linear.canonical({n: linear.factors[n] + STEP / reach * M for n, M in changes})
        sums = {name: sums[name] + abs2(moved[name] - M).mean(0) for name, M in base.items()}
    return {name: (S / rounds) ** 0.5 * reach / STEP for name, S in sums.items()}, reach
