"""ParaTuck-2, three-way DEDICOM and PARAFAC2 for TensorLy."""

__version__ = "0.1.0"
from ._formats.random import random_dedicom, random_paratuck2
from ._formats.tensors import *
from ._solvers.dedicom import dedicom
from ._solvers.paratuck2 import paratuck2
from ._warnings import *
from ._solvers.parafac2 import parafac2
