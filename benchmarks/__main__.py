"""Time the solvers beside their peers, and measure their accuracy. Prints Markdown tables."""

import argparse
import warnings
from pathlib import Path

import tensorly_paratuck as tlp

from . import (
    accuracy,
    applications,
    batch,
    large,
    ranks,
    readable,
    replication,
    scaling,
    speed,
    stability,
    studies,
)
from .harness import Settings

SUITES = {
    "backends": scaling.backends,  # first, so that JAX has compiled nothing yet
    "ranks": ranks.run,
    "replication": replication.run,
    "stability": stability.run,
    "speed": speed.run,
    "als": speed.against_als,
    "readable": readable.run,
    "applications": applications.run,
    "batch": batch.run,
    "trust": readable.trust,
    "scaling": scaling.run,
    "accuracy": accuracy.run,
    "large": large.run,
    "studies": studies.run,
}
BACKENDS = {"cpu": "numpy", "gpu": "jax", "tpu": "jax"}  # other devices have PyTorch's names


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    parser.add_argument(
        "--backend",
        choices=["numpy", "pytorch", "jax"],
        help="by default numpy, or the one that has the device",
    )
    parser.add_argument("--share", type=float, default=1.0, help="of the draws, to save time")
    parser.add_argument("--device", default="cpu", help="such as cuda for PyTorch or gpu for JAX")
    parser.add_argument("--data", type=Path, help="a folder of further real data; see the manual")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="where plots go")
    arguments = vars(parser.parse_args())
    suites = arguments.pop("suites") or SUITES
    if unknown := set(suites) - SUITES.keys():
        parser.error(f"no such suite: {', '.join(unknown)}")
    arguments["backend"] = arguments["backend"] or BACKENDS.get(arguments["device"], "pytorch")
    settings = Settings(**arguments)
    if settings.backend == "numpy" and settings.device != "cpu":
        parser.error("NumPy runs on the CPU only; choose another --backend")
    for category in (tlp.ConvergenceWarning, tlp.UniquenessWarning):
        warnings.simplefilter("ignore", category)
    for name, suite in SUITES.items():
        if name in suites:
            suite(settings)


if __name__ == "__main__":
    main()
