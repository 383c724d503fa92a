"""The leading subspaces of the slices: compression, completion of gaps, and ranks."""
