"""The values between which contrasts and slopes are taken."""

import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from tests import helpers

ROWS = helpers.wide().eval("share = z / 5.001")
ROWS["dose"] = np.maximum(ROWS["z"] - 2, 0)


def known(term, rows=ROWS):
    model = bmb.Model(f"y ~ {term}", rows, family="xbx")
    name = term.replace("/", "over")
    return model, helpers.point(**{"Intercept": -0.3, name: 0.8, "phi": 4.0, "nu": 0.2})


def mean(term):
    return xbx.stats.XBX(special.expit(-0.3 + 0.8 * np.asarray(term)), 4, 0.2).mean()


def mean_slope(term):
    return (mean(term + 1e-5) - mean(term - 1e-5)) / 2e-5


def estimate(effect, *arguments, **options):
    return effect(*arguments, use_hdi=False, **options)["estimate"]


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-0.5, 0.5), (1, 2), (0.0, 2.5)])
def test_a_number_with_two_values_is_compared_between_them(low, high):
    case = known("arm", ROWS.assign(arm=np.where(ROWS["b"], high, low)))
    table = xbx.comparisons(*case, "arm", average_by=True, use_hdi=False)
    assert table["value"][0] == f"{high} vs {low}"
    assert_allclose(table["estimate"], mean(high) - mean(low))
    assert_allclose(estimate(xbx.slopes, *case, "arm"), (mean(high) - mean(low)) / (high - low))
    assert_allclose(estimate(xbx.slopes, *case, {"arm": low}), mean_slope(low), rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "function", "label", "ends"),
    [
        ("np.log(z)", np.log, "+0.5 vs -0.5", (-0.5, 0.5)),
        ("np.log(share)", np.log, "+1 vs +0", (0, 1)),
        ("np.log(1 - share)", lambda x: np.log(1 - x), "+0 vs -1", (-1, 0)),
    ],
)
def test_a_unit_step_stays_in_the_domain(term, function, label, ends):
    name = "share" if "share" in term else "z"
    table = xbx.comparisons(*known(term), name, use_hdi=False)
    low, high = (mean(function(ROWS[name] + end)) for end in ends)
    assert set(table["value"]) == {label}
    assert_allclose(table["estimate"], high - low)


def test_a_domain_too_short_for_a_unit_step():
    with pytest.raises(ValueError, match=r"step of one unit in 'share'.*logit\(share\)"):
        xbx.comparisons(*known("special.logit(share)"), "share")


EDGES = np.r_[1e-9, 1e-5, 1 - 1e-7, ROWS["share"][3:]]


@pytest.mark.parametrize(
    ("term", "x", "function", "derivative"),
    [
        ("I(x ** 1.5)", ROWS["dose"], lambda x: x**1.5, lambda x: 1.5 * x**0.5),
        ("np.log(-x)", -EDGES, lambda x: np.log(-x), lambda x: 1 / x),
        ("special.logit(x)", EDGES, special.logit, lambda x: 1 / (x * (1 - x))),
        ("I(x / 10)", 10 * ROWS["o"], lambda x: x / 10, lambda x: 0.1),
        ("I(x > 0)", np.r_[1e-7, ROWS["o"][1:]], lambda x: 1.0 * (x > 0), lambda x: 0),
    ],
)
def test_slopes_at_the_edge_of_a_domain(term, x, function, derivative):
    got = estimate(xbx.slopes, *known(term, ROWS.assign(x=x)), "x")
    assert_allclose(got, mean_slope(function(x)) * derivative(x), rtol=2e-3, atol=5e-4)


@pytest.mark.parametrize("term", ["np.sqrt(dose)", "I(dose > 0)"])
def test_a_slope_that_does_not_exist_is_refused(term):
    with pytest.raises(ValueError, match="jumps or is infinitely steep at dose = 0"):
        xbx.slopes(*known(term), "dose", average_by=True)
    assert np.isfinite(estimate(xbx.slopes, *known(term), {"dose": 1})).all()
