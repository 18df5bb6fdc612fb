"""The bias of answers when heaps or classes are taken as exact: python -m benchmarks.as_exact.

Each case is one sample that is large enough to show the bias alone. The truth is that of the
recorded values, which is what a user compares an answer with.
"""

import warnings
from collections.abc import Callable

import bambi as bmb
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import show

ROWS = 40_000
COVER = np.array([0, 1, 5, 25, 50, 75, 95, 100])
LAWS = {"central": (0.0, 6, 0.1), "near a bound": (-1.5, 5, 0.05), "wide": (0.5, 2, 0.2)}

Recorder = Callable[[NDArray, np.random.Generator], NDArray]


def heaped(shares: dict[int, float], spike: float = 0.0) -> Recorder:
    def record(y: NDArray, rng: np.random.Generator) -> NDArray:
        steps = rng.choice(list(shares), len(y), p=list(shares.values()))
        return np.where(rng.random(len(y)) < spike, 50, steps * np.round(y / steps))

    return record


def midpoints(y: NDArray, rng: np.random.Generator) -> NDArray:
    return np.r_[0, (COVER[:-1] + COVER[1:]) / 2][np.searchsorted(COVER, y)]


RECORDERS = {
    "heaps of 5 and 10": heaped({1: 0.3, 5: 0.4, 10: 0.3}),
    "heaps of 10 and 25": heaped({1: 0.2, 10: 0.5, 25: 0.3}),
    "heaps, and 15% at 50": heaped({1: 0.3, 5: 0.4, 10: 0.3}, spike=0.15),
    "midpoints of cover classes": midpoints,
}


def errors(record: Recorder, centre: float, phi: float, nu: float) -> list[float]:
    """Of a group's mean, of the difference between two groups, and of the share of zeros."""
    rng, arm = np.random.default_rng(0), np.arange(ROWS) % 2
    law = xbx.stats.XBX(special.expit(centre + 0.6 * arm), phi, nu, bounds=(0, 100))
    rows = pd.DataFrame({"arm": arm, "y": record(law.rvs(random_state=rng), rng)})
    model = bmb.Model("y ~ arm", rows, family=xbx.family(bounds=(0, 100), exact=True))
    if (fit := xbx.fit_ml(model)).status == "not converged":
        return [np.nan] * 3
    fitted = xbx.predictive(model, fit, rows[:2])
    means, seen = fitted.mean().to_numpy().ravel(), rows.groupby("arm")["y"].mean().to_numpy()
    zeros = fitted.mass_lower().to_numpy().ravel() - (rows["y"] == 0).groupby(arm).mean()
    difference = np.diff(means)[0] / np.diff(seen)[0] - 1
    return [np.abs(means - seen).max(), 100 * abs(difference), 100 * np.abs(zeros).max()]


def main() -> None:
    warnings.simplefilter("ignore", xbx.ConvergenceWarning)
    columns, lines = ["mean, points", "difference, %", "share of zeros, points"], []
    for name, record in RECORDERS.items():
        for title, law in LAWS.items():
            found = dict(zip(columns, errors(record, *law), strict=True))
            lines.append({"recording": name, "law": title} | found)
    show("Errors with the values taken as exact, or NaN if there is no maximum", lines)


if __name__ == "__main__":
    main()
