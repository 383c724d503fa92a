"""Figures of decompositions and of their analysis. These need Matplotlib.

Each function returns a ``matplotlib.figure.Figure``. Show it with ``plt.show()``, or save it with
``figure.savefig(path)``.
"""

from ._analysis import convergence, ranks, residuals, spectra, stability
from ._model import factors, loadings, profiles

__all__ = [
    "convergence",
    "factors",
    "loadings",
    "profiles",
    "ranks",
    "residuals",
    "spectra",
    "stability",
]
