"""ParaTuck-2, three-way DEDICOM and PARAFAC2 for TensorLy.

Importing this package adds ``paratuck2``, ``ParaTuck2``, ``dedicom`` and ``Dedicom`` to
``tensorly.decomposition``. A name that TensorLy already has is never replaced.
"""

import tensorly.decomposition as _decomposition

from . import constraints, lifting, metrics, plot
from ._analysis.alignment import align
from ._analysis.annotation import annotate
from ._analysis.diagnosis import Diagnosis, diagnose
from ._analysis.estimation import estimate_rank
from ._analysis.residuals import Residuals, residuals
from ._analysis.selection import RankComparison, compare_ranks
from ._analysis.stability import Stability, stability
from ._analysis.uncertainty import standard_errors
from ._batch.result import ParaTuck2Batch
from ._formats.random import random_dedicom, random_paratuck2
from ._formats.report import Report
from ._formats.saving import load, save
from ._formats.tensors import (
    DedicomTensor,
    FittedParafac2Tensor,
    ParaTuck2Tensor,
    dedicom_to_tensor,
    paratuck2_to_tensor,
)
from ._solvers.batch import paratuck2_batch
from ._solvers.dedicom import dedicom
from ._solvers.estimators import Dedicom, Parafac2, ParaTuck2
from ._solvers.parafac2 import parafac2
from ._solvers.paratuck2 import paratuck2
from ._solvers.projection import project
from ._warnings import ConvergenceWarning, UniquenessWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Dedicom",
    "DedicomTensor",
    "Diagnosis",
    "FittedParafac2Tensor",
    "ParaTuck2",
    "ParaTuck2Batch",
    "ParaTuck2Tensor",
    "Parafac2",
    "RankComparison",
    "Report",
    "Residuals",
    "Stability",
    "UniquenessWarning",
    "align",
    "annotate",
    "compare_ranks",
    "constraints",
    "dedicom",
    "dedicom_to_tensor",
    "diagnose",
    "estimate_rank",
    "lifting",
    "load",
    "metrics",
    "parafac2",
    "paratuck2",
    "paratuck2_batch",
    "paratuck2_to_tensor",
    "plot",
    "project",
    "random_dedicom",
    "random_paratuck2",
    "residuals",
    "save",
    "stability",
    "standard_errors",
]

for _name in ("paratuck2", "ParaTuck2", "dedicom", "Dedicom"):
    vars(_decomposition).setdefault(_name, globals()[_name])
