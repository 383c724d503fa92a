"""Storing and multiplying slices: dense, sparse, on disk or in Dask. See ``base.py``."""
