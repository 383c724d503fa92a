"""ParaTuck-2, three-way DEDICOM and PARAFAC2 for TensorLy."""

__version__ = "0.1.0"
