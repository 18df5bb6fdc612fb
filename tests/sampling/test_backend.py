"""What PyMC, and the user, do with ``model.backend.model``."""

import arviz as az
import bambi as bmb
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers
from tests.groups.panels import by_hand

ROWS = helpers.wide()
pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.mark.parametrize("correlated", [False, True])
def test_pymcs_predictive_uses_the_fit_and_not_the_priors(correlated):
    formula = bmb.Formula("y ~ x + c + (c|g) + hsgp(z, m=3, c=2, by=d)", "phi ~ z")
    model = bmb.Model(formula, ROWS, family=xbx.family(correlated=correlated))
    drawn = helpers.graph_draws(model)
    inner = [x for x in drawn if x.endswith(("_centered", "_offset")) or x in ("mu", "phi")]
    fit = drawn.drop_vars(inner).drop_dims("__obs__").assign_attrs(pymc_xbx_centred=0)
    again = pm.sample_posterior_predictive(
        helpers.fit_of(fit), model.backend.model, var_names=["mu", "phi"], progressbar=False
    )
    for name in ("mu", "phi"):
        assert_allclose(again["posterior_predictive"][name], drawn[name])
    some = az.extract(helpers.fit_of(fit), num_samples=4, **_seed())
    again = pm.sample_posterior_predictive(
        some, model.backend.model, var_names=["mu"], sample_dims=["sample"], progressbar=False
    )
    expected = drawn["mu"].stack(sample=helpers.SAMPLES).sel(sample=some["sample"])
    assert_allclose(again["posterior_predictive"]["mu"], expected.transpose("sample", ...))


def _seed():
    return {"random_seed" if xbx._compat.ARVIZ_1 else "rng": 1}


def test_a_potential_added_by_hand_is_never_left_out():
    model = bmb.Model("y ~ x + (1|g)", ROWS, family="xbx")
    model.build()
    with model.backend.model as graph:
        pm.Potential("known", -((graph["1|g"] - 1) ** 2).sum())
    fit = by_hand(model, {"phi": 8, "nu": 0.1, "1|g_sigma": 1})
    for ask in (
        lambda: xbx.fit_ml(model),
        lambda: xbx.predictive(model, fit, include_group_specific="average"),
        lambda: xbx.kfold(model, 2),
        lambda: model.set_priors({"x": bmb.Prior("Normal", mu=0, sigma=1)}),
    ):
        with pytest.raises(ValueError, match=r"potential|by hand"):
            ask()
