"""On data that are large enough for curves, every route gives what it gives without them."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.numerics import limits
from tests import reference
from tests.graph.test_density import check


def survey(size=2400):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame(
        {"income": rng.lognormal(10, 0.4, size), "arm": rng.choice(["a", "b"], size)}
    )
    rows["site"], rows["w"] = np.arange(size) * 30 // size, rng.integers(0, 3, size)
    mu = special.expit(-1 + 3e-5 * rows["income"] + 0.5 * rng.normal(size=30)[rows["site"]])
    rows["y"] = np.round(10 * reference.draw(rng, mu, np.where(rows["arm"] == "a", 4, 12), 0.15))
    rows["y"] = np.where(rng.random(size) < 0.05, 5 * np.round(rows["y"] / 5), rows["y"])
    return rows.assign(status=np.where(rows["y"] == 1, "left", "none"))


@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("y ~ income + (1|site)", "xbx", {"exact": True}),
        ("weighted(y, w) ~ income", "xbx", {"step": 1, "heaps": 5}),
        ("censored(y, status) ~ income", "xbx", {"exact": True}),
        ("y ~ income + (1|site)", "ordered_beta", {"step": 1}),
        ("y ~ income", "hurdle_beta", {"exact": True}),
    ],
)
def test_maximum_likelihood(formula, name, options, monkeypatch):
    family = xbx.family(name, bounds=(0, 10), **options)
    model = bmb.Model(bmb.Formula(formula, "phi ~ arm"), survey(), family=family)
    fit = xbx.fit_ml(model, **{"nodes": 1} if "site" in formula else {})
    monkeypatch.setattr(limits, "FEWEST_FOR_CURVES", (np.inf, np.inf))
    plain = xbx.fit_ml(model, **{"nodes": 1} if "site" in formula else {})
    assert 0 < abs(fit.llf - plain.llf) < 1e-5
    assert np.nanmax(np.abs(fit.params - plain.params) / plain.bse) < 2e-3
    assert_allclose(fit.bse, plain.bse, rtol=1e-3)


@pytest.mark.parametrize("options", [{"exact": True}, {"step": 0.1}])
def test_the_samplers_and_the_graph(options):
    rows = survey().assign(y=lambda rows: rows["y"] / 10)
    check(bmb.Model("y ~ scale(income) + (1|site)", rows, family=xbx.family(**options)))
