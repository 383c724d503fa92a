"""One start for each tensor of a batch, by the methods that serve a single tensor."""

import itertools
from collections.abc import Iterator

from .. import _backend as xp
from .._algebraic.conditioning import equilibrated, whiten_modes
from .._backend import Array
from .._linalg import adjoint, leading_eigenvectors, signed_columns, stack_rows, times_right
from .._optimize.objective import Named
from .._optimize.placement import placed
from .._paratuck2 import codes, guesses
from .._paratuck2.factors import Factors, rotated
from .._probes import normal
from .._subspaces.compression import Compressed
from .members import Members


def kinds(members: Members) -> Iterator[str]:
    """The kinds of start, in order. The first is not random, if there is such a kind."""
    (_, I, J), (R, S) = members.stack.shape, members.request.rank
    if members.request.structure.knows_codes:
        return itertools.repeat("regression")
    later = ["separation", "random"] if R <= I and S <= J else ["random"]
    return itertools.chain(["algebraic"] if members.route else [], itertools.cycle(later))


@xp.stage
def compressed(slices: Array, *, rank: tuple[int, int]) -> Compressed:
    """Each of the tensors (n, K, I, J) in the leading subspaces of its two modes."""
    fibres = stack_rows(slices.mT), stack_rows(slices)
    pairs = zip(fibres, rank, strict=True)
    U, V = (signed_columns(leading_eigenvectors(M.mT @ M.conj(), size)) for M, size in pairs)
    return Compressed(adjoint(U)[:, None] @ times_right(slices, V.conj()), U, V)


def start(members: Members, kind: str, slices: Array, known: Named, first: bool) -> Factors:
    """Factors for slices (n, K, I, J), with the known entries in place."""
    request, terms = members.request, members.terms
    (n, K, _, J), (R, S), loose = slices.shape, request.rank, request.structure.loose

    def draws(*shapes: tuple[int, int]) -> list[Array]:
        return [normal(request.options.rng, (n, *shape), slices) for shape in shapes]

    if kind == "regression":
        fixed = {name: known[name] for name in request.structure.fixed}
        factors, _ = codes.start(slices, fixed, None if first else draws((J, S))[0], first)
        return factors if request.structure.only_fixes else placed(factors, terms, known, True)

    core, U, V = compressed(slices, rank=request.rank)
    if kind == "random":
        shapes = (U.shape[-1], R), (V.shape[-1], S), (R, S), (K, R), (K, S)
        factors = guesses.level(core, Factors(*draws(*shapes)), structure=loose)
    elif kind == "algebraic" and members.route:
        A, B = members.route.factors(whiten_modes(core), noisy=True)
        factors = guesses.completed(core, A, B, structure=loose, rough=True)
    else:
        white, _ = equilibrated(core, tied=False)
        A, B = guesses.separated(white.core, *draws((R, R), (S, S)), tied=False)
        A, B = white.left @ A, white.right @ B
        factors = guesses.completed(core, A, B, structure=loose, rough=True)
    return placed(rotated(U, V, factors), terms, known)
