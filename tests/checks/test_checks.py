import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_xbx as xbx
from tests import helpers
from tests.helpers import SAMPLES

FORMULA = bmb.Formula("y ~ x + g", "phi ~ z")


def fit(formula, rows, **options):
    model = bmb.Model(formula, rows, **{"family": "xbx"} | options)
    return model, helpers.approximate(model, 200)


def outside(table):
    return (table["observed"] < table["lower"]) | (table["observed"] > table["upper"])


@pytest.fixture(scope="module")
def surplus_zeros():
    rows = helpers.simulate(3000)
    return fit(FORMULA, rows.assign(y=rows["y"].mask(rows.index % 6 == 0, 0)))


def test_a_true_model_passes(fitted):
    assert not outside(xbx.ppc(*fitted, bins=8, prob=0.995)).any()
    assert not outside(xbx.bound_shares(*fitted, by="z", prob=0.995)).any()
    assert xbx.rootogram(*fitted, bins=8)["residual"].abs().max() < 1.2
    for values in (
        xbx.pit(*fitted),
        xbx.loo_pit(*fitted),
        xbx.pit(*fitted, helpers.simulate(600, 2)),
    ):
        assert stats.kstest(values, "uniform").pvalue > 0.01
    assert stats.kstest(xbx.quantile_residuals(*fitted), "norm").pvalue > 0.01


def test_surplus_zeros_are_caught(surplus_zeros):
    for table in (
        xbx.ppc(*surplus_zeros, prob=0.995),
        xbx.bound_shares(*surplus_zeros, prob=0.995),
    ):
        assert table["observed"][0] > table["upper"][0]
    assert xbx.rootogram(*surplus_zeros)["residual"][0] < -1
    for check in (xbx.pit, xbx.loo_pit):
        assert stats.kstest(check(*surplus_zeros), "uniform").pvalue < 1e-3


def test_a_missing_precision_effect_is_caught():
    rows, held_out = helpers.simulate(2000), helpers.simulate(1000, 2)
    right, wrong = fit(FORMULA, rows), fit("y ~ x + g", rows)
    assert outside(xbx.bound_shares(*wrong, by="z", prob=0.99)).sum() >= 3
    assert not outside(xbx.bound_shares(*right, by="z", prob=0.995)).any()
    for case, caught in ((right, False), (wrong, True)):
        spread = np.abs(xbx.quantile_residuals(*case))
        assert (stats.spearmanr(spread, rows["z"]).pvalue < 1e-3) == caught
    assert xbx.crps(*right, held_out, draws=10).mean() < xbx.crps(*wrong, held_out, draws=10).mean()


def test_only_the_bounds_are_randomised(fitted):
    y = fitted[0].data["y"].to_numpy()
    first, again, other = (xbx.pit(*fitted, random_seed=seed).values for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.array_equal(first != other, (y == 0) | (y == 1))
    law = xbx.predictive(*fitted)
    assert np.all(first[y == 0] <= law.mass_lower().mean(SAMPLES)[y == 0])
    assert np.all(first[y == 1] >= 1 - law.mass_upper().mean(SAMPLES)[y == 1])


def test_loo_pit_against_plain_importance_sampling(fitted):
    law, y = xbx.predictive(*fitted), fitted[0].data["y"].to_numpy()
    weights = 1 / law.pdf(y)
    expected = (weights * law.cdf(y)).sum(SAMPLES) / weights.sum(SAMPLES)
    inside = (y > 0) & (y < 1)
    error = np.abs(xbx.loo_pit(*fitted) - expected)[inside].max()
    assert error < 0.2 * np.abs(xbx.pit(*fitted) - expected)[inside].max()


def test_a_far_outlier_has_a_finite_residual(rows):
    model, idata = (
        bmb.Model("y ~ 1", rows, family="xbx"),
        helpers.point(Intercept=-2.0, phi=100.0, nu=0.01),
    )
    residual = xbx.quantile_residuals(model, idata, rows.head(1).assign(y=0.95)).item()
    expected = xbx.stats.XBX(1 / (1 + np.exp(2)), 100, 0.01).logsf(0.95)
    assert stats.norm.logsf(residual) == pytest.approx(expected)


@pytest.mark.parametrize(
    "family", ["xbx", "xb", "tobit", "hurdle_beta", "ordered_beta", "gaussian"]
)
def test_crps_and_counts_against_simulation(family):
    rows = helpers.simulate(40).eval("y = 10 * y")
    priors = {"u": 0.2} if family == "xb" else None  # so few rows cannot tell u from infinity
    bounds = {"bounds": (0, 10)}
    model, idata = fit(
        "y ~ x",
        rows,
        family=family if family == "gaussian" else xbx.family(family, **bounds),
        priors=priors,
    )
    law, y = xbx.predictive(model, idata), rows["y"].to_numpy()
    draws = np.concatenate([law.rvs(seed).values[0] for seed in range(100)])
    expected = (
        np.abs(draws - y).mean(axis=0) - np.abs(draws - np.roll(draws, 77, 0)).mean(axis=0) / 2
    )
    assert_allclose(xbx.crps(model, idata), expected, atol=0.07)

    table = xbx.rootogram(model, idata, bins=[0, 3, 10], **bounds)
    for column, x in (("observed", y[None]), ("expected", draws)):
        counts = [x <= 0, (x > 0) & (x <= 3), (x > 3) & (x < 10), x >= 10]
        assert_allclose(table[column], np.sum(counts, axis=2).mean(axis=1), atol=0.08)


def test_a_beta_fit_against_the_raw_responses(rows):
    model = bmb.Model("y ~ x", rows.assign(y=xbx.squeeze(rows["y"])), family="beta")
    table = xbx.rootogram(model, xbx.fit_ml(model), rows)
    assert table["observed"].iloc[-1] == np.sum(rows["y"] == 1)
    assert_allclose(table["expected"].iloc[[0, -1]], 0, atol=1e-12)
    assert table["expected"].sum() == pytest.approx(len(rows))
    own = xbx.predictive(model, xbx.fit_ml(model)).crps(rows["y"])
    assert_allclose(xbx.crps(model, xbx.fit_ml(model), rows), own[0, 0])


@pytest.mark.parametrize(
    ("plot", "numbers"),
    [
        (xbx.plot_ppc, lambda *f: xbx.ppc(*f)["observed"]),
        (xbx.plot_rootogram, lambda *f: np.sqrt(xbx.rootogram(*f)["expected"])),
        (xbx.plot_bound_shares, lambda *f: xbx.bound_shares(*f)["observed"][:1]),
        (xbx.plot_qq, lambda *f: np.sort(xbx.quantile_residuals(*f))),
        (xbx.plot_crps, xbx.crps),
        (
            xbx.plot_pit,
            lambda *f: [
                np.mean(v.values <= t) - t for v in [xbx.pit(*f)] for t in np.linspace(0, 1, 101)
            ],
        ),
        (
            xbx.plot_loo_pit,
            lambda *f: [
                np.mean(v.values <= t) - t
                for v in [xbx.loo_pit(*f)]
                for t in np.linspace(0, 1, 101)
            ],
        ),
    ],
)
def test_plots_show_their_numbers(plot, numbers):
    case, (_, ax) = fit("y ~ x", helpers.simulate(80)), plt.subplots()
    assert plot(*case, ax=ax) is ax
    expected, drawn = (
        np.asarray(numbers(*case)),
        [np.asarray(line.get_ydata()) for line in ax.lines],
    )
    assert any(x.shape == expected.shape and np.allclose(x, expected) for x in drawn)
    plt.close("all")


def test_compare_ranks_fits_and_leaves_them_alone(fitted):
    rows = fitted[0].data
    fits = {
        "true": fitted,
        "flat": fit("y ~ x + g", rows),
        "tobit": fit("y ~ x + g", rows, family="tobit"),
    }
    assert xbx.compare(fits).index[0] == "true"
    assert "log_likelihood" not in fitted[1]


@pytest.mark.parametrize(
    ("change", "family", "message"),
    [
        (lambda d: d, "gaussian", "supports differ"),
        (lambda d: d.assign(y=xbx.squeeze(d["y"])), "beta", "supports differ"),
        (lambda d: d, xbx.family(bounds=(0, 2)), "supports differ"),
        (lambda d: d.head(500), "xbx", "600 and 500 rows"),
        (lambda d: d.iloc[::-1], "xbx", "responses differ"),
    ],
)
def test_compare_refuses(fitted, change, family, message):
    with pytest.raises(ValueError, match=message):
        xbx.compare({"a": fitted, "b": fit("y ~ x", change(fitted[0].data), family=family)})


def test_squeeze():
    assert_allclose(xbx.squeeze([0, 0.5, 1, np.nan]), [1 / 6, 0.5, 5 / 6, np.nan])
    assert_allclose(xbx.squeeze([0, 100], 0.5, bounds=(0, 100)), [0.25, 0.75])
    with pytest.raises(ValueError, match="bounds"):
        xbx.squeeze([0, 50, 100])
