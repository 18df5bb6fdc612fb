"""A mixture at given parameters: its law, its graph, its groups and its components."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.replace import graph_replace
from scipy import special, stats

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read
from pymc_xbx.stats.components import Components
from tests import helpers
from tests.groups.panels import by_hand
from tests.groups.test_leave_out import integrated
from tests.mixtures.cases import THREE, TWO, log_joint, make, parts, simulate

pytestmark = pytest.mark.usefixtures("interpreted")
# Nearly half of the rows repeat others, and the graph computes those once.
ROWS = (
    simulate(THREE, 25)
    .iloc[np.arange(45) % 25]
    .reset_index(drop=True)
    .assign(tens=lambda d: d["y"].round(1), status=lambda d: np.where(d["y"] < 0.2, "left", "none"))
)


def test_the_likelihood_and_the_memberships_against_the_definition():
    model, fit, joint = make(ROWS, components=3), helpers.point(**THREE), log_joint(THREE, ROWS)
    got = xbx.predictive(model, fit).logpdf(ROWS["y"].to_numpy()).squeeze()
    assert_allclose(got, special.logsumexp(joint, axis=0), atol=1e-7)
    assert_allclose(xbx.component_probabilities(model, fit).T, special.softmax(joint, 0), atol=1e-7)


def test_a_new_row_weights_the_draws_and_a_fitted_one_has_done_so():
    model, other = make(ROWS), TWO | {"gap2": 0.7}
    fit = by_hand(model, TWO | {"gap2": np.array([2.2, 0.7])}, 2)
    joint = np.array([log_joint(p, ROWS) for p in (TWO, other)])
    fitted, new = (xbx.component_probabilities(model, fit, own).T for own in (None, ROWS))
    assert_allclose(fitted, special.softmax(joint, axis=1).mean(axis=0), atol=1e-7)
    assert_allclose(new, special.softmax(special.logsumexp(joint, axis=0), axis=0), atol=1e-7)


def design_loglik(model, values):
    (found,) = model.compute_log_likelihood(helpers.point(**values), inplace=False)[
        "log_likelihood"
    ].values()
    return float(found.sum())


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("y", {}),
        ("weighted(y, w)", {}),
        ("censored(y, status)", {}),
        ("tens", {"step": 0.1}),
        ("tens", {"step": 0.1, "heaps": (0.5,), "spike": 0.3}),
    ],
)
def test_the_graph_and_the_score_are_the_laws(left, options):
    model = make(ROWS, f"{left} ~ x", components=3, **options)
    values = THREE | dict.fromkeys(model.family.odds, 0.4)
    fit, design = helpers.point(**values), read(model)
    model.compute_log_likelihood(fit)
    model.build()
    graph = pm.model.transform.conditioning.remove_value_transforms(model.backend.model)
    point = {name: np.array(x) for name, x in values.items()}
    (got,) = graph.compile_logp(graph.observed_RVs, sum=False)(point)
    assert_allclose(got, fit["log_likelihood"][left].squeeze(), atol=1e-9)

    x = pt.dvector()
    total = graph_replace(
        graph.observedlogp, {graph.rvs_to_values[graph[n]]: x[k] for k, n in enumerate(values)}
    )
    at = np.array([*values.values()])
    slopes = [
        np.diff(
            [design_loglik(model, dict(zip(values, at + s * h, strict=True))) for s in (-1, 1)]
        )[0]
        / 2e-4
        for h in np.diag(1e-4 * at)
    ]
    assert_allclose(pt.grad(total, x).eval({x: at}) * at, slopes, rtol=1e-4, atol=1e-3)

    at, observed = np.array([0.2, *list(values.values())[2:]]), design.observed
    laws = [[design.family.recorded(*(at + s * h)) for s in (1, -1)] for h in np.diag(1e-4 * at)]
    slopes = [(observed.logpdf(up) - observed.logpdf(down)) / 2e-4 for up, down in laws]
    score = np.array(observed.score(design.family.recorded(*at))[1:])
    assert_allclose(score * at[:, None], slopes, rtol=1e-4, atol=1e-4)


def test_draws_of_the_graph_and_of_the_law():
    y = simulate(THREE, 10**5, x=np.zeros(10**5))["y"].to_numpy()
    family, grid = xbx.family(components=3), np.linspace(0, 0.99, 12)
    params = special.expit(-2), *list(THREE.values())[2:]
    law, graph = family.law(*params), family.definition.underlying().dist(*params, size=10**5)
    right = np.mean(y[:, None] <= grid, axis=0)
    for own in (law.rvs(10**5, 1), pm.draw(graph, random_seed=1)):
        assert_allclose(np.mean(own[:, None] <= grid, axis=0), right, atol=0.008)
    assert_allclose(
        [*law.cdf(grid), law.mean(), law.std()], [*right, y.mean(), y.std()], atol=0.006
    )


def test_pymcs_own_mixture_of_xbx():
    weights, mu, phi = (own.T for own in parts(TWO, ROWS["x"].to_numpy()))
    batched = xbx.XBX.dist(mu, phi, TWO["nu"])
    listed = [xbx.XBX.dist(mu[:, k], phi[:, k], TWO["nu"]) for k in range(2)]
    for components in (batched, listed):
        got = pm.logp(pm.Mixture.dist(weights, components), ROWS["y"].to_numpy()).eval()
        assert_allclose(got, special.logsumexp(log_joint(TWO, ROWS), axis=0), atol=1e-7)


NARROW = TWO | {"Intercept": -1.5, "gap2": 1.5, "phi": 6.0, "phi2": 1500.0, "nu": 0.01}
Z = np.linspace(-7, 7, 5601)[:, None]


def law_at(p, eta):
    first = xbx.stats.XBX(special.expit(eta), p["phi"], p["nu"])
    return Components(first, p["gap2"], p["phi2"], p["odds2"])


def test_the_populations_density_finds_a_narrow_component():
    model, y = make(ROWS, "y ~ x + (1|id)"), np.linspace(0.03, 0.97, 30)
    fit = by_hand(model, NARROW | {"1|id_sigma": 1.5}, 1)
    law = xbx.predictive(model, fit, pd.DataFrame({"x": 0 * y}), include_group_specific="average")
    weights, own = 0.0025 * stats.norm.pdf(Z[:, 0]), law_at(NARROW, -1.5 + 1.5 * Z)
    assert_allclose(law.pdf(y).squeeze(), weights @ own.pdf(y), rtol=1e-5)
    assert_allclose(law.cdf(y).squeeze(), weights @ own.cdf(y), rtol=5e-4)


@pytest.mark.parametrize("p", [TWO, NARROW])
def test_a_group_that_is_left_out_has_several_peaks(p):
    rows = simulate(p, 24)
    model = make(rows, "y ~ x + (1|id)")
    got = integrated(model, by_hand(model, p | {"1|id_sigma": 1.5}, 2))[0]
    each = law_at(p, p["Intercept"] + 0.4 * rows["x"].to_numpy() + 1.5 * Z).logpdf(rows["y"])
    terms = each.reshape(len(Z), -1, 3).sum(axis=2) + stats.norm.logpdf(Z)
    assert_allclose(got, special.logsumexp(terms, axis=0) + np.log(0.0025), atol=5e-3)


def test_a_group_with_an_effect_on_the_odds_too():
    rows, z = simulate(TWO, 6), Z[::20]
    model = make(rows, "y ~ x + (1|id)", "odds2 ~ (1|id)")
    values = TWO | {"1|id_sigma": 0.8, "odds2_Intercept": 0.3, "odds2_1|id_sigma": 1.2}
    del values["odds2"]
    got = integrated(model, by_hand(model, values, 1))[0]
    p = TWO | {"odds2": np.exp(0.3 + 1.2 * z[..., None])}
    each = law_at(p, -1.2 + 0.4 * rows["x"].to_numpy() + 0.8 * z).logpdf(rows["y"])
    prior = stats.norm.logpdf(z) + stats.norm.logpdf(z[..., None]) + 2 * np.log(0.05)
    terms = each.reshape(len(z), len(z), 2, 3).sum(axis=3) + prior
    assert_allclose(got, special.logsumexp(terms, axis=(0, 1)), atol=5e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xbx.family(components=4), "1, 2 or 3"),
        (lambda: xbx.family(components=True), "1, 2 or 3"),
        (lambda: xbx.family("tobit", components=2), "no option"),
        (lambda: xbx.family(components=2, exceedance="latent"), "one component"),
        (lambda: make(ROWS, priors={"gap2": -1}), "'gap2' must be positive"),
        (lambda: make(ROWS.eval("odds2 = x"), "y ~ odds2"), "Rename"),
        (lambda: xbx.predictive(make(ROWS), helpers.point(**THREE)), "does not belong"),
        (
            lambda: xbx.component_probabilities(
                make(ROWS, components=1), helpers.point(Intercept=0, x=0, phi=3, nu=0.1)
            ),
            "one component",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_call_that_a_message_offers_is_still_a_mixture():
    rows = simulate(TWO, 200)
    with pytest.raises(ValueError, match=r"family\(components=2, bounds=\(0, 100\)\)"):
        make(rows.assign(y=100 * rows["y"]))
    stepped = make(rows.assign(y=rows["y"].round(1)), components=3).family
    assert (stepped.components, stepped.recording.size) == (3, 11)
