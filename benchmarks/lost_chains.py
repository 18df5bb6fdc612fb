"""Twenty short chains for each of ten models with predictors in raw units: does any fail to arrive?

A chain is lost if its mean of any common parameter is over 3 posterior SDs from that of a long fit.
"""

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from benchmarks.common import quiet, show

CHAINS, TUNE, DRAWS, ROWS = 20, 150, 50, 400
WIDE, POSITIVE = bmb.Prior("Normal", mu=0, sigma=1), bmb.Prior("HalfCauchy", beta=1)
# Formulas, the family's options, and priors.
CASES = [
    (["y ~ age", "phi ~ age"], {}, {}),
    (["y ~ income + age", "phi ~ income"], {}, {"income": WIDE, "phi_income": WIDE}),
    (["y ~ age + I(age ** 2) + year", "nu ~ year"], {}, {}),
    (["y ~ dose * age", "phi ~ dose"], {}, {"dose": bmb.Prior("Flat")}),
    (["y ~ income + dose"], {}, {"income": POSITIVE, "dose": bmb.Prior("Laplace", mu=0, b=1e6)}),
    (["y ~ age + income + (age|id)", "phi ~ year"], {}, {}),
    (["score ~ age + income + (1|id)", "phi ~ age"], {"bounds": (0, 10), "step": 1}, {}),
    (["y ~ year + income", "cut_lower ~ age"], {"name": "ordered_beta"}, {}),
    (["euros ~ age + income", "sigma ~ age"], {"name": "tobit", "bounds": (0, 5e4)}, {}),
    (["y ~ age * income", "odds_lower ~ income", "phi ~ age"], {"name": "hurdle_beta"}, {}),
]


def simulate(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": rng.integers(18, 80, ROWS), "id": np.arange(ROWS) % 40})
    rows["income"], rows["dose"] = rng.lognormal(10.5, 0.6, ROWS), rng.uniform(0, 2e-6, ROWS)
    rows["year"] = rng.integers(2005, 2025, ROWS)
    eta = -0.02 * rows["age"] + 1e-5 * rows["income"] + 3e5 * rows["dose"]
    eta += rng.normal(0, 0.4, 40)[rows["id"]]
    y = xbx.stats.XBX(special.expit(eta), np.exp(1.5 + 0.01 * rows["age"]), 0.15).rvs(
        random_state=rng
    )
    return rows.assign(y=y, score=np.round(10 * y), euros=5e4 * y)


def main() -> None:
    table = []
    for seed, (formulas, options, priors) in enumerate(CASES):
        model = bmb.Model(
            bmb.Formula(*formulas), simulate(seed), family=xbx.family(**options), priors=priors
        )
        quick = {"progressbar": False, "compute_convergence_checks": False}
        long = model.fit(chains=4, random_seed=100 + seed, **quick)["posterior"]
        short = model.fit(DRAWS, TUNE, chains=CHAINS, random_seed=seed, **quick)["posterior"]
        gaps = np.max(
            [
                abs(short[name].mean("draw") - x.mean()) / x.std()
                for name, x in long.data_vars.items()
                if x.ndim == 2
            ],
            axis=0,
        )
        name = f"{', '.join(formulas)} ({model.family.name})".replace("|", r"\|")
        table.append({"model": name, "lost": int(np.sum(gaps > 3)), "farthest, SDs": gaps.max()})
    show(f"{CHAINS} chains of {TUNE} + {DRAWS} iterations", table)


if __name__ == "__main__":
    quiet()
    main()
