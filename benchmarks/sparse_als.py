"""The baseline for short sparse slices: PARAFAC2 by alternating least squares, with A, C ≥ 0.

All rows are one CSR matrix, and slices of one height share a batched SVD. Like the published
sparse solvers it takes P_kᵀ P_k for the identity, which it is not for a short slice.
"""

import itertools

import numpy as np
import scipy.sparse


def hals(factor, gram, products):
    """One sweep of non-negative least squares over the columns, in place."""
    for r, column in enumerate(factor.T):
        column += (products[:, r] - factor @ gram[:, r]) / gram[r, r]
        column.clip(1e-12, out=column)


def nmf_loadings(rows, rank, rng):
    scores, C = (rng.random((size, rank)) for size in rows.shape)
    for _ in range(30):
        hals(scores, C.T @ C, rows @ C)
        hals(C, scores.T @ scores, rows.T @ scores)
    return C


def fit(slices, rank, seed, sweeps=100):
    """The relative error, and C."""
    slices = sorted(slices, key=lambda X: X.shape[0])
    rows = scipy.sparse.vstack(slices, "csr")
    heights, counts = np.unique([X.shape[0] for X in slices], return_counts=True)
    row_runs, slice_runs = (
        [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(sizes)])]
        for sizes in (heights * counts, counts)
    )
    A, B = np.ones((len(slices), rank)), np.eye(rank)
    C = nmf_loadings(rows, rank, np.random.default_rng(seed))
    inside, profiles = np.empty((len(slices), rank, rank)), np.empty((rows.shape[0], rank))
    for _ in range(sweeps):
        scores, projections = rows @ C, []
        for height, own_rows, own in zip(heights, row_runs, slice_runs, strict=True):
            Y = scores[own_rows].reshape(-1, height, rank)
            U, _, Vt = np.linalg.svd(Y * A[own, None] @ B.T, full_matrices=False)
            projections.append(U @ Vt)
            inside[own] = projections[-1].mT @ Y
        gram_c = C.T @ C
        B = np.linalg.solve(A.T @ A * gram_c, np.einsum("kir,kr->ri", inside, A)).T
        hals(A, B.T @ B * gram_c, np.einsum("kir,ir->kr", inside, B))
        for P, own_rows, own in zip(projections, row_runs, slice_runs, strict=True):
            profiles[own_rows] = (P @ B * A[own, None]).reshape(-1, rank)
        products = rows.T @ profiles
        hals(C, A.T @ A * (B.T @ B), products)
    energy = rows.data @ rows.data
    cost = energy - 2 * np.vdot(products, C) + np.vdot(profiles.T @ profiles, C.T @ C)
    return np.sqrt(cost / energy), C
