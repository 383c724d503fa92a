"""Alternating least squares for ParaTuck-2 and DEDICOM, as a baseline.

Every update is vectorised over the slices and works from small Gram matrices. Slices lie along
axis 0, and G and H have one row per slice.
"""

import time

import numpy as np

PLAIN_SWEEPS = 4  # before any extrapolation, since the first changes have no steady direction


def _solve(gram, right):
    """Rows x with x @ gram = right."""
    ridge = 1e-14 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), right.mT).mT


def _rows(slices):
    return slices.reshape(-1, slices.shape[-1])


def _mode_system(T, M, B):
    """The normal equations of A in T_k ≈ A M_k Bᵀ."""
    TB = (_rows(T) @ B).reshape(len(T), -1, B.shape[1])
    return _rows(M.mT).T @ _rows((M @ (B.T @ B)).mT), (TB @ M.mT).sum(0)


def _interaction(core, gram_a, gram_b, G, H):
    products = (G[:, :, None] * H[:, None]).reshape(len(G), -1)
    gram = np.kron(gram_a, gram_b) * (products.T @ products)
    right = (products * core.reshape(len(G), -1)).sum(0, keepdims=True)
    return _solve(gram, right).reshape(core.shape[1:])


def _weights(core, gram_a, gram_b, F, H):
    FH = F * H[:, None]
    return _solve(gram_a * (FH @ gram_b @ FH.mT), (core * FH).sum(-1)[:, None])[:, 0]


def _cores(F, G, H):
    return G[:, :, None] * F * H[:, None]


def paratuck2_sweep(T, Tt, A, B, F, G, H):
    M = _cores(F, G, H)
    A = _solve(*_mode_system(T, M, B))
    B = _solve(*_mode_system(Tt, M.mT, A))
    core, gram_a, gram_b = A.T @ T @ B, A.T @ A, B.T @ B
    F = _interaction(core, gram_a, gram_b, G, H)
    G = _weights(core, gram_a, gram_b, F, H)
    return A, B, F, G, _weights(core.mT, gram_b, gram_a, F.T, G)


def dedicom_sweep(T, Tt, A, _, F, G, __):
    """A from both of its roles at once, as in ASALSAN; G by a guarded Gauss-Newton step."""
    M = _cores(F, G, G)
    (gram, right), (gram_t, right_t) = _mode_system(T, M, A), _mode_system(Tt, M.mT, A)
    A = _solve(gram + gram_t, right + right_t)
    A = A / np.linalg.norm(A, axis=0)
    core, gram = A.T @ T @ A, A.T @ A
    F = _interaction(core, gram, gram, G, G)
    M, FG, GF = _cores(F, G, G), F * G[:, None], F.T * G[:, None]
    residual, cross = core - gram @ M @ gram, (FG @ gram) * (gram @ GF.mT)
    normal = gram * (FG @ gram @ FG.mT + GF @ gram @ GF.mT) + cross + cross.mT
    step = _solve(normal, ((residual * FG).sum(-1) + (residual.mT * GF).sum(-1))[:, None])[:, 0]
    trials = G + np.array([0, 0.25, 1])[:, None, None] * step
    cores = trials[..., None] * F * trials[:, :, None]
    costs = (cores * (gram @ cores @ gram - 2 * core)).sum((-2, -1))
    G = trials[costs.argmin(0), np.arange(len(G))]
    return A, A, F, G, G


def svd_start(T, rank, tied):
    """The leading subspaces, an F of ones, and weights from each core's leading singular pair."""
    grams = _rows(T.mT).T @ _rows(T.mT), _rows(T).T @ _rows(T)
    grams = [grams[0] + grams[1]] * 2 if tied else grams
    A, B = (np.linalg.eigh(M)[1][:, : -R - 1 : -1] for M, R in zip(grams, rank, strict=True))
    left, values, right = np.linalg.svd(A.T @ T @ B)
    G, H = (np.sqrt(values[:, :1]) * M for M in (left[:, :, 0], right[:, 0]))
    return A, B, np.ones(rank), G, G if tied else H


def descend(tensor, rank, draw=None, tied=False, sweeps=5000, tol=1e-8, target=0.0, leap=0.5):
    """The relative error of one run, from the SVD or from factors that ``draw(shape)`` makes.

    After each sweep the factors go on by ``leap`` times their last change, if that helps.
    """
    T = np.ascontiguousarray(np.moveaxis(tensor, 2, 0))
    Tt, norm, (K, I, J), (R, S) = np.ascontiguousarray(T.mT), np.linalg.norm(T), T.shape, rank
    shapes = [(I, R), (J, S), (R, S), (K, R), (K, S)]
    factors = swept = list(map(draw, shapes)) if draw else svd_start(T, rank, tied)

    def measure(A, B, *rest):
        return np.linalg.norm(T - A @ _cores(*rest) @ B.T) / norm

    error = np.inf
    for sweep in range(sweeps):
        earlier, before = swept, error
        factors = swept = (dedicom_sweep if tied else paratuck2_sweep)(T, Tt, *factors)
        error = measure(*swept)
        if leap and sweep >= PLAIN_SWEEPS:
            ahead = [M + leap * (M - old) for M, old in zip(swept, earlier, strict=True)]
            gain = error - measure(*ahead)
            factors, error = (ahead, error - gain) if gain > 0 else (swept, error)
            leap = min(1.2 * leap, 3) if gain > 0 else 0.6 * leap
        if error <= target or abs(before**2 - error**2) < tol * error**2:
            break
    return error


def reach(tensor, rank, target, seconds, tied=False):
    """The best error from the SVD start and then random ones, until ``target`` or the time."""
    rng, deadline = np.random.default_rng(0), time.perf_counter() + seconds
    best, draw = np.inf, None
    while best > target and time.perf_counter() < deadline:
        best = min(best, descend(tensor, rank, draw, tied, 1000, 1e-6, target))
        draw = rng.standard_normal
    return best


def receive(received, known, rng, tol=1e-6):
    """The symbols B, by a receiver's plain ALS from one random start. G and H are known."""
    T, G, H = np.moveaxis(received, 2, 0), known["G"].T, known["H"].T
    codes = (G[:, :, None] * H[:, None]).reshape(len(G), -1)
    F = known["F"] if "F" in known else rng.standard_normal((G.shape[1], H.shape[1]))
    B, cost, rows, columns = (
        rng.standard_normal((T.shape[2], F.shape[1])),
        np.inf,
        _rows(T),
        _rows(T.mT),
    )
    for _ in range(300):
        M = _cores(F, G, H)
        A = np.linalg.lstsq(_rows(B @ M.mT), columns)[0].T
        B = np.linalg.lstsq(design := _rows(A @ M), rows)[0].T
        before, cost = cost, np.linalg.norm(rows - design @ B.T) ** 2
        if before - cost < tol * cost:
            break
        if "F" not in known:
            gram = (codes.conj().T @ codes) * np.kron(A.conj().T @ A, B.conj().T @ B)
            core = (A.conj().T @ T @ B.conj()).reshape(codes.shape)
            F = np.linalg.solve(gram, np.vecdot(codes, core, axis=0)).reshape(F.shape)
    return B
