"""Factors whose effects trade off against each other, and against the intercept."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_xbx as xbx
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from tests import helpers

ROW = np.arange(3000)
# Each row's group in two factors. All have over 100 effects, and so a diagonal mass matrix.
DESIGNS = {
    "subjects and items": (ROW // 50, ROW % 50),
    "people in sites": (ROW // 20, ROW // 200),
    "many small groups and few large ones": (ROW // 6, ROW % 11),
}


def model_of(design, formula="y ~ 1 + (1|a) + (1|b)"):
    rng, (first, second) = np.random.default_rng(0), DESIGNS[design]
    mu = special.expit(sum(rng.normal(0, 0.8, len(ROW))[index] for index in (first, second)))
    rows = pd.DataFrame({"a": first, "b": second, "y": xbx.stats.XBX(mu, 30, 0.1).rvs(None, rng)})
    return bmb.Model(formula, rows.assign(batch=ROW % 110), family="xbx")


def scaled_at_mode(model):
    aim = samplers.target_of(graph_of(model))
    noise = np.random.default_rng(0).normal(0, 0.01, (4, aim.vector.size))
    return aim, aim.rescaled(aim.starts.modes[0].place + noise)


def test_the_stretched_scale_has_the_right_gradient_and_inverse():
    (aim, scaled), rng = scaled_at_mode(model_of("people in sites")), np.random.default_rng(0)
    assert len(scaled._valleys.lengths) == 15  # one for each site
    z, direction = aim.starts.draw(rng), rng.normal(size=aim.vector.size)
    w, stored = scaled.fold(z), np.empty(len(z) + 1)
    addresses = (x.ctypes.data for x in (w, stored, scaled.density.data))
    scaled.store.ctypes(len(w), len(stored), *addresses)
    assert_allclose(stored[:-1], z, atol=1e-9)
    below, above = (scaled.density(w + step * direction)[0] for step in (-1e-5, 1e-5))
    assert scaled.density(w)[1] @ direction == pytest.approx((above - below) / 2e-5, rel=1e-5)


def test_the_groups_follow_the_intercept_beside_many_coefficients():
    """Given the others on the sampler's scale, it is then as free as the mean of 15 sites."""
    aim, scaled = scaled_at_mode(model_of("people in sites", "y ~ C(batch) + (1|b)"))
    z, place = aim.starts.modes[0].place, aim.vector.places["Intercept_centered"].item()
    w, step = scaled.fold(z), 0.01 * np.eye(len(z))[place]
    curvature = (scaled.density(w - step)[1] - scaled.density(w + step)[1])[place] / 0.02
    sigma = aim.vector.variables(z[None])["1|b_sigma"].item()
    assert aim.starts.spread[place] / np.sqrt(curvature) == pytest.approx(sigma / 15**0.5, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_intercept_is_as_uncertain_as_the_means_of_the_groups(design):
    fit = helpers.sample(model_of(design), 500, 300, compute_convergence_checks=False)
    posterior = fit["posterior"]
    assert not fit["sample_stats"]["diverging"].any()
    assert az.ess(posterior["Intercept"].to_numpy()) > 200
    # The rows fix the sum of the intercept and the two means all but exactly.
    means = [posterior[f"1|{name}"].mean(f"{name}__factor_dim") for name in "ab"]
    assert min(az.ess(mean.to_numpy()) for mean in means) > 200
    variances = [
        (posterior[f"1|{name}_sigma"] ** 2).mean() / (index.max() + 1)
        for name, index in zip("ab", DESIGNS[design], strict=True)
    ]
    assert_allclose([mean.std() for mean in means], np.sqrt(variances), rtol=0.15)
    assert_allclose(posterior["Intercept"].std(), np.sqrt(sum(variances)), rtol=0.15)
