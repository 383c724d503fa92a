"""The public solvers and their estimator classes."""
