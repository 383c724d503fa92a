"""Timing, peak memory and tables."""

import importlib
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    backend: str = "numpy"
    device: str = "cpu"
    data: Path | None = None
    output: Path = Path("figures")
    share: float = 1.0  # of the draws

    def draws(self, count):
        """Seeds. They start at 100, away from those of the tests."""
        return range(100, 100 + (1 if self.quick else max(1, round(self.share * count))))

    def put(self, data):
        """An array or a list of them, on the chosen backend and device."""
        if isinstance(data, list):
            return [self.put(matrix) for matrix in data]
        if self.backend == "pytorch":
            return importlib.import_module("torch").tensor(data, device=self.device)
        if self.backend == "jax":
            jax = importlib.import_module("jax")
            jax.config.update("jax_enable_x64", True)
            return jax.device_put(data, jax.devices(self.device)[0])
        return data

    def fetch(self, array):
        """An array of the chosen backend, as NumPy's."""
        return np.asarray(array.cpu() if self.backend == "pytorch" else array)

    def peak(self, call):
        """The megabytes that a call allocates at most, where the backend lets us see them."""
        if self.backend == "pytorch" and self.device.startswith("cuda"):
            cuda = importlib.import_module("torch").cuda
            cuda.reset_peak_memory_stats(self.device)
            call()
            return cuda.max_memory_allocated(self.device) / 1e6
        return traced(call)[1] if self.backend == "numpy" else np.nan


class Run(NamedTuple):
    result: object
    seconds: float


def timed(call, repeats=1):
    """The result and the median time. A fit reads its error back, so a GPU has finished too."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return Run(result, float(np.median(times)))


def traced(call):
    """The result, and the peak of the megabytes that Python and NumPy allocate."""
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def table(title, *columns):
    """Print a Markdown table's head, and return a function that prints its rows as they come."""

    def row(*cells):
        texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("|", " | ".join(texts), "|", flush=True)

    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))
    return row
