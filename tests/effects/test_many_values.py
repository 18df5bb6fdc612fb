"""Answers for many draws and rows come from polynomials. They must equal the law's own values."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter.door import open_fit
from pymc_xbx.effects.effect import Quantity
from pymc_xbx.effects.tabulated import tabulated
from pymc_xbx.stats import crps
from pymc_xbx.stats.polynomial import Polynomial, Sections
from tests import reference
from tests.groups import panels

DRAWS, ROWS = 600, 900
MEAN, MEDIAN = Quantity("mean", ()), Quantity("ppf", (0.5,))


def study(formulas=("y ~ x + (1|id)",), family="xbx", centre=0.0, **options):
    """Draws that spread as widely as those of a small sample."""
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.normal(size=ROWS), "t": rng.random(ROWS)})
    rows["id"] = np.arange(ROWS) // 9
    rows["y"] = np.resize([0, 3, 7, 10], ROWS)
    options = {"exact": True} | options if "step" not in options else options
    model = bmb.Model(bmb.Formula(*formulas), rows, xbx.family(family, bounds=(0, 10), **options))
    unit = 4 if family == "tobit" else 1
    sizes = {"phi": 8, "nu": 0.2, "sigma": 2, "cut_width": 5, "odds_lower": 0.1}
    sizes |= {"1|id_sigma": 0.6 * unit, "t|id_sigma": 0.4}
    centres = {"Intercept": centre + 5 * (unit > 1), "x": 0.7 * unit, "cut_lower": -2}
    centres |= {"phi_Intercept": 2, "phi_t": 0.5}
    values = {name: x * np.exp(0.05 * rng.normal(size=DRAWS)) for name, x in sizes.items()}
    values |= {name: x + 0.05 * rng.normal(size=DRAWS) for name, x in centres.items()}
    values["1|id"] = 0.5 * unit * rng.normal(size=(DRAWS, ROWS // 9))
    known = set(panels.by_hand(model, {}))
    return model, panels.by_hand(model, {k: x for k, x in values.items() if k in known}, DRAWS)


SLOPES = {"formulas": ("y ~ x + (t|id)", "phi ~ t")}
CASES = {
    "own mean": ({}, True, MEAN, 1e-6),
    "own median": ({"centre": 1.0}, True, MEDIAN, 2e-5),
    "tiny masses": ({"centre": 3.0}, True, Quantity("mass_lower", ()), 1e-6),
    "population's mean": (SLOPES, "average", MEAN, 2e-4),
    "population's tail": ({"inflated": "lower"}, "average", Quantity("sf", (8.0,)), 2e-4),
    "median on a bound": ({"family": "ordered_beta", "centre": 1.5}, "average", MEDIAN, 2e-4),
    "tobit": ({"family": "tobit"}, "average", Quantity("ppf", (0.2,)), 2e-4),
    "stepped mean": ({"step": 1}, "average", MEAN, 2e-4),
    "stepped median": ({"step": 1}, True, MEDIAN, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_each_value_is_the_laws(name):
    options, whose, quantity, tolerance = CASES[name]
    fitted = open_fit(*study(**options)).law_at(None, whose)
    quick = tabulated(fitted.spec, fitted.draws, [fitted.rows], quantity)
    assert quick is not None
    ends = np.argsort(fitted.spec.trained().data["x"].to_numpy())
    rows = fitted.rows.take(np.r_[ends[::45], ends[-1]])
    exact = quantity(fitted.spec.law(fitted.draws.take(slice(100)), rows))
    # Next to a bound, a quantile is as good as the mass there, whose error is not relative to it.
    assert_allclose(quick(rows)[:100], exact, tolerance, tolerance * (quantity.method == "ppf"))
    if "bound" in name:
        assert 0.05 < np.mean(exact == 10) < 0.95


def test_an_average_slope_with_a_stray_row():
    model, draws = study()
    rows = model.data.assign(x=np.r_[40.0, model.data["x"][1:]])
    options = {"data": rows, "average_by": True, "include_group_specific": True}
    _, found = xbx.slopes(model, draws, "x", return_draws=True, **options)
    above, below = (
        xbx.predictive(model, draws, rows.assign(x=rows["x"] + h)).mean() for h in (1e-3, -1e-3)
    )
    assert_allclose(found[..., 0], (above - below).mean("__obs__") / 2e-3, rtol=1e-5)


def test_a_polynomial_takes_few_terms_for_weak_inputs():
    def function(x, y, z):
        return np.sin(2 * x + 0.01 * y) * np.exp(0.02 * z)

    polynomial = Polynomial.through(function, 3, 1e-10, 2000)
    x, y, z = np.random.default_rng(0).uniform(-2, 2, (3, 5, 40))
    z = z[:, :1] + 0 * x
    sections = Sections(polynomial, np.array([True, True, False]))
    coefficients = sections.coefficients(np.array([x, y, z])[..., 0])
    assert_allclose(sections.values(coefficients, [x, y, z]), function(x, y, z), atol=1e-8)
    assert len(polynomial.degrees) < 500


@pytest.mark.parametrize("function", [np.abs, lambda x: np.where(x > 1, np.inf, x)])
def test_no_polynomial_for_a_kink_or_a_pole(function):
    assert Polynomial.through(function, 1, 1e-8, 2000) is None


def test_scores_on_shared_points_against_a_closed_form():
    """That of the beta law, by Taillardat et al. (2016)."""
    rng = np.random.default_rng(0)
    mu, phi = rng.uniform(0.05, 0.95, 300), reference.log_uniform(rng, 1, 3000, 300)
    a, b, x = mu * phi, (1 - mu) * phi, np.r_[0, 1, rng.random(298)]
    spread = 2 * np.exp(special.betaln(2 * a, 2 * b) - 2 * special.betaln(a, b)) / a
    right = x * (2 * special.betainc(a, b, x) - 1)
    right += mu * (1 - 2 * special.betainc(a + 1, b, x) - spread)
    found = crps.on_shared_points(lambda t, i: special.betainc(a[i, None], b[i, None], t), x)
    is_served = np.isfinite(found)
    assert 0.4 < is_served.mean() < 1
    assert_allclose(found[is_served], right[is_served], rtol=1e-6)
