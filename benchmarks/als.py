"""Alternating least squares for ParaTuck-2 and DEDICOM, as a baseline.

Every update is vectorised over the slices and works from small Gram matrices. Slices lie along
axis 0, and G and H have one row per slice.
"""

import time

import numpy as np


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
    A, B = A / np.linalg.norm(A, axis=0), B / np.linalg.norm(B, axis=0)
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


def descend(tensor, rank, draw, tied=False, sweeps=5000, tol=1e-8, target=0.0):
    """The relative error of one run, from factors that ``draw(shape)`` makes."""
    T = np.ascontiguousarray(np.moveaxis(tensor, 2, 0))
    Tt, norm, (K, I, J), (R, S) = np.ascontiguousarray(T.mT), np.linalg.norm(T), T.shape, rank
    factors = [draw(shape) for shape in [(I, R), (J, S), (R, S), (K, R), (K, S)]]
    error = np.inf
    for sweep in range(1, sweeps + 1):
        factors = (dedicom_sweep if tied else paratuck2_sweep)(T, Tt, *factors)
        if sweep % 5 == 0:  # the error costs a good part of a sweep
            A, B, *rest = factors
            before, error = error, np.linalg.norm(T - A @ _cores(*rest) @ B.T) / norm
            if error <= target or abs(before**2 - error**2) < 5 * tol * error**2:
                break
    return error


def reach(tensor, rank, target, seconds, tied=False):
    """Restart until the error is ``target`` or the time is up, and return the best error."""
    rng, deadline, best = np.random.default_rng(0), time.perf_counter() + seconds, np.inf
    while best > target and time.perf_counter() < deadline:
        best = min(best, descend(tensor, rank, rng.standard_normal, tied, 2000, 1e-6, target))
    return best
