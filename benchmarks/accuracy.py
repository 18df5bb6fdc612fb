"""The worst errors of the likelihood and its gradient, against the slow reference of the tests.

python -m benchmarks.accuracy [cells | mixtures] [points] [seed]
"""

import itertools
import sys

import numpy as np

from benchmarks.common import show
from pymc_xbx.numerics.kernels import Cells, Kernel, bind_weighted_sum
from tests import reference


def main(size: int = 100_000, seed: int = 1) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name, points in (("usual", reference.usual_points), ("wide", reference.wide_points)):
        y, *params = points(rng, size)
        value, *score = reference.logpdf_and_score(y, *params)
        got = Kernel("logpdf").with_gradient(y, *params)
        scale = 1 if name == "usual" else np.maximum(1, np.abs(value))
        slopes = np.abs(got[2:] * params - score) / np.maximum(1, np.abs(score))
        rule = Kernel("logpdf", 20)(y, *params)
        rows.append(
            {
                "region": name,
                "log-density": np.max(np.abs(got[0] - value) / scale),
                "gradient": slopes.max(),
                "log-density with quadrature=20": np.max(np.abs(rule - value) / scale),
            }
        )
    show(f"Worst errors at {size:,} points of each region", rows)


def cells(size: int = 1000, seed: int = 2) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name in ("usual", "wide"):
        low, high, *params = reference.random_cells(rng, name, size)
        value, *score = np.transpose([*map(reference.log_cell, low, high, *params)])
        got = np.asarray(Cells().with_gradient(low, high, *params))
        scale = 1 if name == "usual" else np.maximum(1, np.abs(value))
        slopes = np.abs(got[1:] * params - score) / np.maximum(1, np.abs(score))
        error = np.max(np.abs(got[0] - value) / scale)
        rows.append({"region": name, "log-probability": error, "gradient": slopes.max()})
    show(f"Worst errors at {size:,} cells of each region", rows)


def mixtures(size: int = 20_000, seed: int = 3) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name, count in itertools.product(("usual", "wide"), (2, 3)):
        inputs = reference.random_mixtures(rng, name, size, count)
        right, got = reference.log_weighted_sum(*inputs), bind_weighted_sum(count)(size, inputs)
        scale = 1 if name == "usual" else np.maximum(1, np.abs(right[0]))
        slopes = np.abs(got[1:] * inputs[1:] - right[1:]) / np.maximum(1, np.abs(right[1:]))
        error = np.max(np.abs(got[0] - right[0]) / scale)
        rows.append(
            {"region": name, "components": count, "log-density": error, "gradient": slopes.max()}
        )
    show(f"Worst errors at {size:,} mixtures of each kind", rows)


if __name__ == "__main__":
    numbers = [int(x) for x in sys.argv[1:] if x.isdecimal()]
    (cells if "cells" in sys.argv else mixtures if "mixtures" in sys.argv else main)(*numbers)
