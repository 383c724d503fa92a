"""ParaTuck-2 and DEDICOM by SciPy's L-BFGS-B with an analytic gradient, as a baseline."""

import numpy as np
import scipy.optimize


def descend(tensor, rank, seed, tied=False, iterations=1500):
    """The relative error of one run from uniform factors."""
    T = np.ascontiguousarray(np.moveaxis(tensor, 2, 0)) / np.linalg.norm(tensor)
    (K, I, J), rng = T.shape, np.random.default_rng(seed)
    heights = {"A": I, "F": rank, "G": K} | ({} if tied else {"B": J, "H": K})
    ends = np.cumsum(list(heights.values()))[:-1]

    def cost_and_gradient(vector):
        parts = dict(zip(heights, np.split(vector.reshape(-1, rank), ends), strict=True))
        A, F, G = (parts[name] for name in "AFG")
        B, H = parts.get("B", A), parts.get("H", G)
        weights = G[:, :, None] * H[:, None]
        M, TB = weights * F, T @ B
        core, left, right = A.T @ TB, A.T @ A @ M, M @ (B.T @ B)
        excess = left @ (B.T @ B) - core
        slopes = {
            "A": A @ (right @ M.mT).sum(0) - (TB @ M.mT).sum(0),
            "B": B @ (M.mT @ left).sum(0) - ((A @ M).mT @ T).sum(0).T,
            "F": (excess * weights).sum(0),
            "G": ((excess * F) @ H[..., None])[..., 0],
            "H": (G[:, None] @ (excess * F))[:, 0],
        }
        if tied:
            slopes["A"], slopes["G"] = slopes["A"] + slopes["B"], slopes["G"] + slopes["H"]
        gradient = 2 * np.concatenate([slopes[name] for name in heights]).ravel()
        return 1 + np.vdot(excess - core, M), gradient

    start = np.concatenate([rng.random((rows, rank)) / np.sqrt(rows) for rows in heights.values()])
    options = {"maxiter": iterations, "ftol": 1e-11, "gtol": 1e-9}
    found = scipy.optimize.minimize(
        cost_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    return np.sqrt(found.fun)
