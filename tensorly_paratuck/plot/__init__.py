"""Figures of decompositions and of their analysis. These need Matplotlib.

Each function returns a ``matplotlib.figure.Figure``; show it with ``plt.show()`` or write it
with ``figure.savefig(path)``.
"""

from ._analysis import convergence, ranks, residuals, spectra
from ._model import factors, loadings, profiles

__all__ = ["convergence", "factors", "loadings", "profiles", "ranks", "residuals", "spectra"]
