"""What stores and multiplies slices: dense, sparse, on disk or in Dask. See ``slices.py``."""
