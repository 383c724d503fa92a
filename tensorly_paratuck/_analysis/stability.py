"""Which components come back when resampled data is fitted again."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .. import _backend as xp
from .._arguments import Seed, generator, integer, rank_pair
from .._families import solver_of
from .._formats.tensors import Model
from .._input.arrays import taken
from .._input.reading import By
from .._linalg import diagonal
from .._solvers.projection import SOLVERS
from .._warnings import UniquenessWarning, recorded_warnings, warn
from .condensing import Condensed, condensed
from .diagnosis import diagnose
from .fitted import opened_for
from .matching import Vectors, best_orders, cosines, slice_scales, vectors_of, weight_names
from .resampling import Half, draw_halves, refit_options, resampled_axis

RECURS = 0.95  # the cosine from which a refit has brought a component back
RELIABLE = 0.8  # the share of the refits that must do so
SEARCH = {"n_starts": 1, "tol": 1e-5}  # for each kind of start
TIE = 1e-4  # a difference of relative errors up to which two fits are equally good
STUCK = 2  # times the model's error: a refit above this has stopped in a poor local minimum
EXACT = 1e-4  # a relative error under which the noise is too weak to move a refit
LARGE = 2**23  # entries from which the data is compressed once, rather than by every refit
SPARE = 2  # times the rank, for that compression: in a narrow subspace, noise would recur too


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """How well each component of a model recurs in fits to resampled data.

    The mappings have the names of the shared factors and of the slices' weights as keys: A, B, G
    and H for ParaTuck-2, A and G for DEDICOM, and C and A for PARAFAC2. The arrays are NumPy's.

    Attributes
    ----------
    similarities : dict of array
        Resamples × components: the absolute cosine between the model's vector and the refit's.
    resample : {"slices", "rows"}
        What was resampled.
    duplicated : dict of array
        For each component, whether another has a cosine of 0.95 with it in both the shared factor
        and the weights. A ridge can split a component into such copies if the rank is too high.
    """

    similarities: dict[str, np.ndarray]
    resample: str = "slices"
    duplicated: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def recurrence(self) -> dict[str, np.ndarray]:
        """For each component, the share of the refits in which its cosine is at least 0.95."""
        return {name: (found >= RECURS).mean(0) for name, found in self.similarities.items()}

    @property
    def reliable(self) -> dict[str, np.ndarray]:
        """For each component, whether it recurs in at least 80% of the refits, and has no copy."""
        return {
            name: (shares >= RELIABLE) & ~self.duplicated.get(name, np.False_)
            for name, shares in self.recurrence.items()
        }

    @property
    def n_reliable(self) -> int:
        """How many components are reliable in both their shared factor and their weights.

        ParaTuck-2 has R + S components: those of A and G, and those of B and H.
        """
        reliable = self.reliable
        return sum(
            int((reliable[a] & reliable[b]).sum()) for a, b in weight_names(reliable).items()
        )

    @property
    def n_components(self) -> int:
        """The rank, or R + S for ParaTuck-2."""
        return sum(self.similarities[name].shape[1] for name in weight_names(self.similarities))

    def _rows(self) -> list[tuple[str, int, float, float, bool]]:
        return [
            (name, r, np.median(column), self.recurrence[name][r], self.reliable[name][r])
            for name, found in self.similarities.items()
            for r, column in enumerate(found.T)
        ]

    def to_frame(self) -> Any:
        """The printed table as a pandas DataFrame, indexed by factor and component."""
        import pandas as pd

        columns = ["factor", "component", "median_similarity", "recurrence", "reliable"]
        return pd.DataFrame(self._rows(), columns=columns).set_index(columns[:2])

    def __repr__(self) -> str:
        lines = [
            f"{self.n_reliable} of {self.n_components} components are reliable, in "
            f"{len(self.similarities['A'])} resamples of the {self.resample}.",
            "factor  component  median similarity  recurrence  reliable",
        ]
        lines += [
            f"{name:>6} {r:>10} {median:>18.3f} {share:>11.0%} {'yes' if reliable else 'no':>9}"
            for name, r, median, share, reliable in self._rows()
        ]
        if any(marks.any() for marks in self.duplicated.values()):
            lines.append("Some components are copies of others, so lower the rank. See duplicated.")
        return "\n".join(lines)


def stability(
    data: Any,
    model: Model,
    n_resamples: int = 20,
    resample: str = "auto",
    *,
    mask: Any = None,
    sigma: Any = None,
    by: By = None,
    layer: str | None = None,
    mask_var: Any = None,
    random_state: Seed = 0,
    verbose: bool = False,
    **options: Any,
) -> Stability:
    """Fit random halves of the data again, and count how often each component comes back.

    Each refit has the model's rank, constraints, penalties and known factors, and never starts
    from the model. See :doc:`analysis` for how to read the result.

    Parameters
    ----------
    data
        The data that the model was fitted to, in any form that its solver takes. Large and on-disk
        data is compressed once for all the refits.
    model : ParaTuck2Tensor, DedicomTensor or Parafac2Tensor
    n_resamples : int
        The number of refits.
    resample : {"auto", "slices", "rows"}
        Whether a refit sees half of the slices or, for PARAFAC2 only, half of the rows of every
        slice. ``"auto"`` takes the rows if a typical slice has ten times as many rows as there
        are slices or components, and no term acts on the profiles.
    mask, sigma, by, layer, mask_var : optional
        As they were given to the solver. If the fit had a mask or ``sigma``, a call without warns.
    random_state : int, RandomState, Generator or None
    verbose : bool
        Show a progress bar.
    **options
        Passed to the solver for each refit, such as ``n_starts``, ``tol`` or ``memory_limit``.

    Returns
    -------
    Stability

    Examples
    --------
    >>> import tensorly_paratuck as tlp
    >>> tensor = tlp.random_dedicom((8, 8, 30), 2, full=True, random_state=0)
    >>> tlp.stability(tensor, tlp.dedicom(tensor, 2), n_resamples=6).reliable
    {'A': array([ True,  True]), 'G': array([ True,  True])}
    """
    from tqdm.auto import tqdm  # slow to import

    count = integer(n_resamples, "n_resamples", least=2)
    if "init" in options:
        raise ValueError("stability never starts from given factors, so leave out init.")
    rng = generator(random_state)
    with opened_for(
        model, data, mask, sigma, by, layer=layer, mask_var=mask_var, weighted=True
    ) as stack:
        own = refit_options(model, np.arange(stack.shape[0])) | options
        axis = resampled_axis(resample, stack, max(rank_pair(model.rank)), own)
        spare = [SPARE * rank for rank in rank_pair(model.rank)]
        on_disk = stack.storage not in (None, "sparse")
        small = (
            condensed(stack, spare, axis, own)
            if on_disk or stack.work > LARGE
            else Condensed(stack)
        )
        halves = draw_halves(stack, axis, 2 * count, rng)[::2]  # a complement would add little
        progress = tqdm(halves, "Stability", unit=" refits", disable=not verbose)
        refits = [refit(model, small, half, rng, options) for half in progress]
        errors = [found for found in refits if isinstance(found, ValueError)]
        if len(errors) == count:
            raise ValueError(f"No half of the {axis} could be fitted. {errors[0]}") from errors[0]
        if errors:
            warn(
                f"{len(errors)} of {count} halves of the {axis} could not be fitted, and count "
                f"against every component. {errors[0]}",
                UserWarning,
            )
        exact = getattr(model, "report", None) and model.report.relative_error < EXACT
        flexible = getattr(model, "_flexible_profiles", None)
        if exact and not flexible and diagnose(stack, model).unique is False:
            warn(
                "The fit is exact, but other factors fit equally well. Without noise, refits tend "
                "to make the same arbitrary choice, so components may recur that the data does not "
                "determine. See diagnose.",
                UniquenessWarning,
            )
        return judged(vectors_of(model, stack.like), refits, halves, axis)


def refit(
    model: Model, data: Condensed, half: Half, rng: np.random.Generator, options: dict[str, Any]
) -> Vectors | ValueError:
    """The vectors of a fit to half of the data, or the reason why the solver refuses that half.

    Where many factors fit equally well, the solver's own start would make the same arbitrary
    choice in every refit. So it counts only if a random start ends in a worse local minimum.
    That is rare for the tall slices whose rows are resampled, and they do without it. If the
    error is still far above the model's, the solver's full search runs too.
    """
    if data.stack.shape[0] == 1 and half.rows is None:
        return ValueError("There is only one slice.")
    solve = partial(SOLVERS[solver_of(model)], half.of(data.stack))
    seed = {"random_state": int(rng.integers(2**31))}
    options = data.adapted(refit_options(model, half.slices) | seed | options)
    expected = getattr(getattr(model, "report", None), "relative_error", math.inf)
    inits = ["random", "auto"] if half.rows is None else ["random"]
    try:
        with recorded_warnings():
            fits = [solve(**SEARCH | options, init=init) for init in inits]
            if min(fit.report.relative_error for fit in fits) > STUCK * expected + EXACT:
                fits.append(solve(**options))
    except ValueError as error:
        return error
    # The last of the errors would leave out the penalties and the weights.
    best = min(fits, key=lambda fit: fit.report.errors[-2:][0] - TIE * (fit is fits[0]))
    return data.expanded(vectors_of(best, data.stack.like))


def judged(
    model: Vectors, refits: Iterable[Vectors | ValueError], halves: list[Half], axis: str
) -> Stability:
    shared, weights = zip(*weight_names(model).items(), strict=True)
    found = {name: np.zeros((len(halves), model[name].shape[1])) for name in shared + weights}
    for at, (own, half) in enumerate(zip(refits, halves, strict=True)):
        if isinstance(own, ValueError):
            continue
        target = model | {name: taken(model[name], half.slices, 0) for name in weights}
        own = {name: own[name][:, order] for name, order in best_orders(own, target).items()}
        scales = slice_scales(own, target)
        for name, M in own.items():
            found[name][at] = xp.scalars(diagonal(cosines(target[name], M * scales.get(name, 1))))
    duplicated: dict[str, np.ndarray] = {}
    for pair in weight_names(model).items():
        alike = [xp.to_numpy(cosines(model[name], model[name])) >= RECURS for name in pair]
        duplicated |= dict.fromkeys(pair, (alike[0] & alike[1]).sum(0) > 1)
    return Stability(found, axis, duplicated)
