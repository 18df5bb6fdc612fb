"""An inflated law on arrays and in PyMC, against its definition."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from pymc_xbx.distributions import vectorised
from pymc_xbx.stats import rivals
from pymc_xbx.stats.components import Components
from pymc_xbx.stats.inflated import Inflated
from pymc_xbx.stats.recorded import Recorded
from pymc_xbx.stats.recording import Steps
from tests import reference
from tests.inflated import cases

pytestmark = pytest.mark.usefixtures("interpreted")
Y, PARAMS, ODDS = np.array([0, 0.1, 0.5, 0.9, 1]), (0.4, 5.0, 0.2), (0.5, 0.25)
BOTH = {"lower": 0.5, "upper": 0.25}
LAWS = {
    "xbx": (xbx.stats.XBX, PARAMS),
    "xb": (xbx.stats.XB, PARAMS),
    "tobit": (lambda *p: rivals.Tobit(2 + 4 * p[0], p[1], bounds=(2, 6)), (0.4, 1.5)),
    "mixture": (lambda *p: Components(xbx.stats.XBX(*p[:3]), *p[3:]), (*PARAMS, 1.5, 30.0, 0.7)),
}


def test_the_density_and_the_tails():
    law = Inflated(xbx.stats.XBX(*PARAMS), (0, 1), *ODDS)
    rv = xbx.XBX.dist(*PARAMS, inflated=BOTH, bounds=(-1, 3))
    logpdf = cases.logpdf(Y, *PARAMS, *ODDS)
    cdf = np.r_[[(0.5 + np.exp(reference.log_tail(y, *PARAMS))) / 1.75 for y in Y[:-1]], 1]
    assert_allclose(law.logpdf(Y), logpdf, atol=1e-7)
    assert_allclose([law.cdf(Y), 1 - law.sf(Y)], [cdf, cdf], atol=1e-7)
    assert_allclose(pm.logp(rv, 4 * Y - 1).eval(), logpdf - np.log([1, 4, 4, 4, 1]), atol=1e-7)
    assert_allclose(np.exp(pm.logcdf(rv, 4 * Y - 1).eval()), cdf, atol=1e-7)
    assert_allclose(np.exp(pm.logprob.basic.logccdf(rv, 4 * Y - 1).eval()), 1 - cdf, atol=1e-7)
    q, right = np.r_[0.2, cdf[1:4], 0.9], np.r_[0, Y[1:4], 1]
    assert_allclose([law.ppf(q), (pm.icdf(rv, q).eval() + 1) / 4], [right, right], atol=1e-6)
    assert np.all(pm.logp(rv, [-1.1, 3.1]).eval() == -np.inf)


def test_its_two_special_cases():
    hurdle = Inflated(xbx.stats.XBX(0.4, 5, 0), (0, 1), *ODDS)
    right = np.r_[0.5, stats.beta.pdf(Y[1:4], 2, 3), 0.25] / 1.75
    assert_allclose([hurdle.pdf(Y), xbx.stats.HurdleBeta(0.4, 5, *ODDS).pdf(Y)], [right, right])
    plain = cases.logpdf(Y, *PARAMS, 0, 0)
    assert_allclose(Inflated(xbx.stats.XBX(*PARAMS), (1,), 0).logpdf(Y), plain, atol=1e-7)
    assert_allclose(
        pm.logp(xbx.XBX.dist(*PARAMS, inflated={"upper": 0}), Y).eval(), plain, atol=1e-7
    )


@pytest.mark.parametrize("is_recorded", [False, True])
@pytest.mark.parametrize("sides", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("name", LAWS)
def test_scores_moments_and_causes(name, sides, is_recorded):
    make, params = LAWS[name]
    at, count = np.array([*params, *ODDS[: len(sides)]]), len(params)

    def law_at(p):
        law = Inflated(make(*p[:count]), sides, *p[count:])
        steps = Steps(law.bounds, law._width / 10, (law._width / 2,), law.bounds[0])
        return Recorded(law, steps, 0.4, 0.2) if is_recorded else law

    law, inner = law_at(at), make(*params)
    (lower, upper), units = law.bounds, np.r_[4 if name == "tobit" else 1, np.ones(len(at) - 1)]
    y = lower + (upper - lower) * Y
    slopes = [
        (law_at(at + h).logpdf(y) - law_at(at - h).logpdf(y)) / 2e-5 for h in 1e-5 * np.eye(len(at))
    ]
    got = np.array(np.broadcast_arrays(*law._loglik_and_score(y)[1 : 1 + len(at)]))
    assert_allclose(got * units[:, None], slopes, rtol=1e-4, atol=1e-5)

    rng, size = np.random.default_rng(1), 200_000
    chances = np.array([1, *at[count:]]) / (1 + at[count:].sum())
    cause = rng.choice(len(chances), size, p=chances)
    draws = np.choose(cause, [inner.rvs(size, rng), *(law.bounds[side] for side in sides)])
    if is_recorded:
        x, unit = draws - lower, (upper - lower) / 10
        grids = [np.round(x / unit) * unit, np.round(x / (5 * unit)) * 5 * unit, 0]
        draws = lower + np.choose(rng.choice(3, size, p=np.array([1, 0.4, 0.2]) / 1.6), grids)
    for sample in (draws, law.rvs(size, rng)):
        assert abs(sample.mean() - law.mean()) < 4 * sample.std() / size**0.5
        assert_allclose(sample.var(), law.var(), rtol=0.01)
    seen = [np.mean(cause[np.isclose(draws, end)] > 0) for end in law.bounds]
    assert_allclose(law.prob_structural([lower, y[1], upper]), [seen[0], 0, seen[1]], atol=0.015)
    by_side = dict(zip(sides, chances[1:], strict=True))
    assert_allclose(
        [law.structural_lower(), law.structural_upper()], [by_side.get(k, 0) for k in (0, 1)]
    )


@pytest.mark.parametrize("recording", [{}, {"step": 0.1}])
@pytest.mark.parametrize(("kind", "law"), [(xbx.XBX, xbx.stats.XBX), (xbx.XB, xbx.stats.XB)])
def test_the_graph_and_its_draws(kind, law, recording):
    variables, y = [pt.dvector() for _ in range(5)], np.tile(Y, 4)
    values = np.random.default_rng(1).uniform(0.5, 1.5, (5, len(y))) * np.c_[[*PARAMS, *ODDS]]
    odds = dict(zip(BOTH, variables[3:], strict=True))
    logp = pm.logp(kind.dist(*variables[:3], inflated=odds, **recording), y)
    got = pytensor.function(variables, [logp, *pt.grad(logp.sum(), variables)])(*values)
    twin, plain = (Inflated(law(*p[:3]), (0, 1), *p[3:]) for p in (values, (*PARAMS, *ODDS)))
    if recording:
        twin, plain = (Recorded(x, Steps((0.0, 1.0), 0.1)) for x in (twin, plain))
    assert_allclose(got, twin._loglik_and_score(y), atol=1e-9)
    draws = pm.draw(kind.dist(*PARAMS, inflated=BOTH, size=40_000, **recording), random_seed=1)
    seen = np.mean(draws == 0), np.mean(draws == 1), draws.mean()
    assert_allclose(seen, [plain.mass_lower(), plain.mass_upper(), plain.mean()], atol=0.01)


def test_limits_on_a_mass():
    rv, right = xbx.XBX.dist(*PARAMS, inflated=BOTH), cases.logpdf(Y, *PARAMS, *ODDS)
    assert_allclose(pm.logp(pm.Censored.dist(rv, 0, 1), Y).eval(), right, atol=1e-7)
    cdf = (0.5 + np.exp(reference.log_tail(0.6, *PARAMS))) / 1.75
    truncated = pm.logp(pm.Truncated.dist(rv, 0, 0.6), Y[:3]).eval()
    assert_allclose(truncated, right[:3] - np.log(cdf), atol=1e-7)


def test_a_named_variable_brings_its_odds():
    with pm.Model() as model:
        xbx.XBX("y", *PARAMS, inflated="both", observed=Y)
        xbx.XB("free", *PARAMS, inflated={"lower": model["odds_lower"]}, bounds=(2, 6))
    assert [x.name for x in model.free_RVs] == ["odds_lower", "odds_upper", "free"]
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    with pytest.raises(TypeError, match=r'inflated=\{"lower": 0.2\}'):
        xbx.XBX.dist(*PARAMS, inflated="lower")
    with pytest.raises(ValueError, match="keys of inflated"):
        xbx.XBX.dist(*PARAMS, inflated={0: 0.2})
    with pytest.raises(pm.logprob.utils.ParameterValueError):
        pm.logp(xbx.XBX.dist(*PARAMS, inflated={"lower": -0.1}), Y).eval()


def test_the_functions_of_long_vectors():
    x, values = pt.dvector(), np.r_[-np.inf, -800, np.linspace(-30, 30, 17), 800, np.inf, np.nan]
    logistic = vectorised.Vectorised(vectorised.LOGISTIC)(x).eval({x: values})
    with np.errstate(over="ignore", divide="ignore"):
        assert_allclose(vectorised.exp(x).eval({x: values}), np.exp(values), rtol=1e-14)
        assert_allclose(vectorised.log(x).eval({x: abs(values)}), np.log(abs(values)), rtol=1e-14)
        assert_allclose(logistic, 1 / (1 + np.exp(-values)), rtol=1e-14, atol=1e-300)
    assert np.all((logistic[:-1] > 0) & (logistic[:-1] < 1))
