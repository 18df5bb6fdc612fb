"""The worst errors of the likelihood and its gradient, against the slow reference of the tests.

python -m benchmarks.accuracy [cells | mixtures | mixed_cells | curves] [points] [seed]
"""

import itertools
import sys

import numpy as np

from benchmarks.common import show
from pymc_xbx.numerics.kernels import Kernel, Scores
from tests import reference
from tests.mixtures.test_shared_nodes import plain_cells
from tests.numerics import curve_cases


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
        got = np.asarray(Scores(True).with_gradient(low, high, *params))
        scale = 1 if name == "usual" else np.maximum(1, np.abs(value))
        slopes = np.abs(got[1:] * params - score) / np.maximum(1, np.abs(score))
        error = np.max(np.abs(got[0] - value) / scale)
        rows.append({"region": name, "log-probability": error, "gradient": slopes.max()})
    show(f"Worst errors at {size:,} cells of each region", rows)


def mixtures(size: int = 20_000, seed: int = 3) -> None:
    rng, rows = np.random.default_rng(seed), []
    for name, count in itertools.product(("usual", "wide"), (2, 3)):
        inputs = reference.random_mixtures(rng, name, size, count)
        right = reference.log_weighted_sum(*inputs)
        got = Scores(False, components=count).with_gradient(inputs[0], 0.0, *inputs[1:])
        scale = 1 if name == "usual" else np.maximum(1, np.abs(right[0]))
        slopes = np.abs(got[1:] * inputs[1:] - right[1:]) / np.maximum(1, np.abs(right[1:]))
        error = np.max(np.abs(got[0] - right[0]) / scale)
        rows.append(
            {"region": name, "components": count, "log-density": error, "gradient": slopes.max()}
        )
    show(f"Worst errors at {size:,} mixtures of each kind", rows)


def mixed_cells(size: int = 200_000, seed: int = 4) -> None:
    """The reference judges the 20 cells that are farthest from the sum of their components'."""
    rng, rows = np.random.default_rng(seed), []
    for name, count in itertools.product(("usual", "wide"), (2, 3)):
        inputs = np.array(reference.random_mixed_cells(rng, name, size, count))
        got = Scores(True, components=count).with_gradient(*inputs)
        got[1:] *= inputs[2:]
        apart = reference.log_weighted_cells(*inputs, each=plain_cells)
        gaps = np.abs(got - apart) / np.maximum(1, np.abs(apart))
        worst = np.r_[np.argsort(gaps[0])[-10:], np.argsort(gaps[1:].max(axis=0))[-10:]]
        right = reference.log_weighted_cells(*inputs[:, worst])
        errors = np.abs(got[:, worst] - right) / np.maximum(1, np.abs(right))
        row = {"log-probability": errors[0].max(), "gradient": errors[1:].max()}
        rows.append({"region": name, "components": count, **row})
    show(f"Worst errors at {size:,} cells of mixtures of each kind", rows)


def curves(size: int = 5000, seed: int = 5) -> None:
    rng, rows = np.random.default_rng(seed), []
    for of_cells, name in itertools.product((False, True), ("usual", "wide")):
        count = size // 20 if of_cells else size
        found = np.array([curve_cases.errors(rng, name, of_cells) for _ in range(count)])
        row = {"value": found[:, 0].max(), "gradient": found[:, 1].max()}
        kind = "cells" if of_cells else "densities"
        rows.append(
            {"of": kind, "region": name, "sets": count, **row, "rows on curves": found[:, 2].mean()}
        )
    show("Worst errors in sets of 700 rows that differ in mu alone", rows)


if __name__ == "__main__":
    numbers = [int(x) for x in sys.argv[1:] if x.isdecimal()]
    sweeps = [f for f in (cells, mixtures, mixed_cells, curves) if f.__name__ in sys.argv]
    (sweeps or [main])[0](*numbers)
