"""LOO and stacking where ArviZ alone would fail."""

import bambi as bmb
import numpy as np
import pytest
from scipy import optimize

import pymc_xbx as xbx
from pymc_xbx import _compat
from tests import helpers

ROWS = helpers.simulate(2400).assign(k=np.arange(2400) % 8)


def fits(top, formulas=("y ~ x", "y ~ z", "y ~ x + g")):
    rows, family = ROWS.assign(y=top * ROWS["y"]), xbx.family(bounds=(0, top))
    models = {formula: bmb.Model(formula, rows, family=family) for formula in formulas}
    return {name: (model, helpers.approximate(model, 200)) for name, model in models.items()}


@pytest.mark.filterwarnings("ignore:.*Pareto k")
@pytest.mark.parametrize("top", [1e-3, 1, 1e3])
def test_stacking_weights_do_not_depend_on_the_units(top):
    pairs = fits(top)
    table = xbx.compare(pairs, leave_out="k").loc[list(pairs)]
    scores = [xbx.loo(*pair, leave_out="k") for pair in pairs.values()]
    logs = np.array([x.elpd_i if hasattr(x, "elpd_i") else x.loo_i for x in scores])
    chances = np.exp(logs - logs.max(axis=0))
    best = optimize.minimize(
        lambda w: -np.log(w @ chances + 1e-300).sum(),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert table["weight"].to_numpy() == pytest.approx(best.x, abs=0.01)
    assert table["weight"]["y ~ z"] < 0.01
    assert table.filter(regex="^elpd(_loo)?$").squeeze().to_numpy() == pytest.approx(logs.sum(1))


def test_a_row_of_weight_zero_scores_nothing():
    rows = ROWS[:100].assign(w=np.arange(100) > 1).astype({"w": int})
    kept = bmb.Model("y ~ x", rows[2:], family="xbx")
    draws = helpers.approximate(kept, 1000)["posterior"]
    draws.attrs.clear()
    weighted = bmb.Model("weighted(y, w) ~ x", rows, family="xbx")
    got, expected = (xbx.loo(model, helpers.fit_of(draws.copy())) for model in (weighted, kept))
    total = "elpd" if hasattr(got, "elpd") else "elpd_loo"
    assert getattr(got, total) == pytest.approx(getattr(expected, total), abs=1e-9)
    fit = helpers.fit_of(draws.copy())
    assert xbx.loo_pit(weighted, fit)[:2].values == pytest.approx(xbx.pit(weighted, fit)[:2].values)


def test_a_pareto_warning_names_its_model():
    model = bmb.Model("y ~ x", ROWS[:300], family="xbx")
    good = _compat.group(helpers.approximate(model, 1000), "posterior")
    wild = good.assign(x=good["x"].mean() + 30 * (good["x"] - good["x"].mean()))
    with pytest.warns(UserWarning, match="^Estimated shape.*The model is 'wild'") as caught:
        xbx.compare({"good": (model, good), "wild": (model, wild)})
    assert not any("'good'" in str(w.message) for w in caught)
