"""Predicting one row, after few and after many training rows: python -m benchmarks.one_row."""

import bambi as bmb

import pymc_xbx as xbx
from benchmarks.common import interleave
from tests import helpers

SIZES = (1_000, 200_000)
FORMULA = "y ~ bs(x, df=4) + I(z - np.mean(z)) * g"


def main() -> None:
    models = [bmb.Model(FORMULA, helpers.simulate(size), family="xbx") for size in SIZES]
    cases, row = [(model, xbx.fit_ml(model)) for model in models], helpers.simulate(1)
    calls = {
        str(size): lambda case=case: xbx.predictive(*case, row).mean()
        for size, case in zip(SIZES, cases, strict=True)
    }
    few, many = interleave(calls).values()
    print(f"One row takes {1000 * few:.1f} ms after {SIZES[0]:,} rows.")
    print(f"After {SIZES[1]:,} it takes {many / few:.2f} times as long.")


if __name__ == "__main__":
    main()
