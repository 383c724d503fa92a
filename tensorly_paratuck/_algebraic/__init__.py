"""The non-iterative methods, on a compressed core with slices along axis 0."""
