"""Ask for absurd sizes, under caps on memory and time. Prints each call's error as JSON."""

import json
import resource
import signal
from pathlib import Path

import bambi as bmb
import numpy as np

import pymc_xbx as xbx
from tests import helpers

ROWS, HUGE = helpers.wide(180).assign(id=np.arange(180) // 6), 10**9


def model_of(right, **options):
    return bmb.Model(f"y ~ {right}", ROWS, family=xbx.family(**options))


def calls():
    """By the words that each refusal must have."""
    model, many = model_of("x + z + o"), np.linspace(1, 2, 1000)
    fit, mixed = xbx.fit_ml(model), model_of("x + (x + z|id)")
    model.build()
    return {
        "draws .* is 10,000,000": lambda: model.fit(draws=HUGE),
        "tune .* is 10,000,000": lambda: model.fit(tune=HUGE),
        "chains .* is 1,000": lambda: model.fit(chains=HUGE),
        "GB .* fewer draws or chains": lambda: model.fit(draws=10**6, chains=1000),
        "draws .*limit": lambda: model.prior_predictive(HUGE),
        "draws .* limit": lambda: xbx.predictions(model, fit, "x", draws=HUGE, return_draws=True),
        "nodes=150 .* 30,000": lambda: xbx.fit_ml(mixed, nodes=150),
        "nodes .* 150": lambda: xbx.fit_ml(mixed, nodes=HUGE),
        "quadrature .* is 1,000": lambda: model_of("x", quadrature=HUGE),
        "quadrature .* limit": lambda: xbx.stats.XBX(0.5, 5, 0.1, quadrature=HUGE),
        "step=1e-12 .* 100,000,000": lambda: model_of("x", step=1e-12),
        "bins .* 10,000": lambda: xbx.ppc(model, fit, bins=HUGE),
        "bins .*limit": lambda: xbx.plot_rootogram(model, fit, bins=HUGE),
        "bins .* limit": lambda: xbx.bound_shares(model, fit, by="x", bins=HUGE),
        "conditional .* 20,000,000": lambda: xbx.predictions(
            model, fit, dict.fromkeys("xzo", many)
        ),
        "conditional .* limit": lambda: xbx.predictions(
            model, fit, dict.fromkeys("xz", many), True
        ),
        "values .* 20,000,000": lambda: xbx.predictions(model, fit, {"x": range(HUGE)}),
        "contrast .* 200,000": lambda: xbx.comparisons(model, fit, {"x": many}),
        "contrast .* 20,000,000": lambda: xbx.comparisons(model, fit, {"x": many[::2]}),
        "replications .* is 1,000,000": lambda: xbx.simulate(model, fit, replications=HUGE),
        "n_jobs .* is 1,000": lambda: xbx.simulate(model, fit, replications=2, n_jobs=HUGE),
        "folds": lambda: xbx.kfold(model, HUGE, method="ml"),
        "df .* 5,000": lambda: model_of("bs(x, df=10**6)"),
        "degree .* 5,000": lambda: model_of("poly(x, 10**6)"),
        "df .* 200": lambda: model_of("cr(x, df=10**6)"),
        "m must .* 5,000": lambda: model_of("hsgp(x, m=10**6, c=2)"),
        "5,000 in all": lambda: model_of("C(x):C(z)"),
        "5,000 terms": lambda: model_of("*".join(f"I(x + {k})" for k in range(40))),
        "50 brackets": lambda: model_of("(" * 2000 + "x" + ")" * 2000),
        "operations .* limit": lambda: model_of(f"I({'+'.join('x' * 5000)})"),
        "operations .*limit": lambda: model_of(f"I({'-' * 600}x)"),
    }


if __name__ == "__main__":
    asked, errors = calls(), {}
    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29,) * 2)
    for words, call in asked.items():
        signal.setitimer(signal.ITIMER_PROF, 30)  # this ends the process
        try:
            call()
            errors[words] = ""
        except (ValueError, MemoryError) as error:
            errors[words] = str(error)[-400:]
    print(json.dumps(errors))
