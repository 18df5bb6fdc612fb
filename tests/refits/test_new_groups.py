"""The integral over new groups' effects, against closed forms and plain grids."""

import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from pymc_xbx.fitted import stated
from pymc_xbx.inputs import new_data
from pymc_xbx.latent.held_out import HeldOut
from pymc_xbx.refits.scores import log_scores
from pymc_xbx.storage.migration import fit_of
from tests.refits.studies import schools


def scores(model, values, rows, units):
    design = read(model)
    draws = fit_of(design, stated.as_posterior(design, values)).draws
    at, observed = (
        new_data.rows_of(design, new_data.new_frame(design, rows)),
        new_data.observed(design, rows),
    )
    logs, is_rough = log_scores(HeldOut(design, at, observed, np.array(units)), draws, draws)
    assert not is_rough.any()
    return logs


def as_new(rows, *names):
    return rows.assign(**{name: rows[name] + 1000 for name in names})


@pytest.mark.parametrize("new", [("school", "room", "rater"), ("school", "room"), ("room",)])
def test_a_normal_model_has_a_closed_form(new):
    """With bounds far away the tobit is normal. Known groups have stated effects of zero."""
    rows, family = schools(4, 6), xbx.family("tobit", bounds=(-50, 50), correlated=["room"])
    model = bmb.Model("y ~ x + (1|school) + (x|room) + (1|rater)", rows, family=family)
    values = {"Intercept": 0.5, "x": 0.1, "sigma": 0.08, "1|school_sigma": 0.3, "room_corr": -0.6}
    values |= {"1|room_sigma": 0.2, "x|room_sigma": 0.1, "1|rater_sigma": 0.15}
    expected = []
    for _, part in rows.groupby("school"):
        same = {name: np.equal.outer(*[part[name].to_numpy()] * 2) * (name in new) for name in rows}
        z = np.column_stack([np.full(len(part), 0.2), 0.1 * part["x"]])
        covariance = 0.08**2 * np.eye(len(part)) + 0.3**2 * same["school"] + 0.15**2 * same["rater"]
        covariance += z @ [[1, -0.6], [-0.6, 1]] @ z.T * same["room"]
        expected.append(stats.multivariate_normal(0.5 + 0.1 * part["x"], covariance).logpdf(part.y))
    assert_allclose(scores(model, values, as_new(rows, *new), rows["school"]), expected, atol=0.03)


@pytest.mark.parametrize(("components", "rooms"), [(1, 3), (2, 3), (1, 60)])
def test_nested_groups_against_a_grid(components, rooms):
    rows = schools(2, rooms, 3)
    family = xbx.family(components=components)
    model = bmb.Model("y ~ x + (1|school) + (1|room)", rows, family=family)
    values = {"Intercept": -0.4, "x": 0.5, "phi": 12, "nu": 0.1}
    values |= {"1|school_sigma": 0.7, "1|room_sigma": 0.6}
    values |= {"gap2": 1.5, "phi2": 40, "odds2": 0.5} if components == 2 else {}
    grid = np.linspace(-8, 8, 801)
    eta, y = -0.4 + 0.5 * rows["x"].to_numpy() + grid[:, None], rows["y"].to_numpy()
    density = xbx.stats.XBX(special.expit(eta), 12, 0.1).pdf(y)
    if components == 2:
        density = (density + 0.5 * xbx.stats.XBX(special.expit(eta + 1.5), 40, 0.1).pdf(y)) / 1.5
    given_school = 0.02 * stats.norm.pdf(grid - grid[:, None], scale=0.6)
    by_room = np.log(given_school @ density.reshape(801, -1, 3).prod(axis=2))
    by_school = by_room.reshape(801, 2, -1).sum(axis=2)
    expected = special.logsumexp(by_school, 0, 0.02 * stats.norm.pdf(grid, scale=0.7)[:, None])
    found = scores(model, values, as_new(rows, "school", "room"), rows["school"])
    assert_allclose(found, expected, atol=0.03 if rooms == 3 else 0.15)


def test_single_rows_follow_the_population():
    prior = bmb.Prior("StudentT", nu=4, sigma=bmb.Prior("HalfNormal", sigma=1))
    rows, formula = schools(3), bmb.Formula("y ~ x + (1|room)", "phi ~ (1|room)")
    family = xbx.family(correlated=False)
    model = bmb.Model(formula, rows, family=family, priors={"1|room": prior})
    values = {"Intercept": 0, "x": 0.5, "phi_Intercept": 3, "nu": 0.1}
    values |= {"1|room_sigma": 0.8, "phi_1|room_sigma": 0.5}
    fit = stated.as_posterior(read(model), values)
    expected = xbx.predictive(model, fit, include_group_specific="average").logpdf(rows["y"])
    found = scores(model, values, as_new(rows, "room"), range(len(rows)))
    assert_allclose(found, expected.squeeze(), atol=0.01)
