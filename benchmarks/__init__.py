"""Benchmarks: run ``python -m benchmarks --help`` and ``python -m benchmarks.paper --help``."""
