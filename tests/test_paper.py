"""The published results of Kosmidis and Zeileis, and maxima found by exact integration."""

import arviz as az
import bambi as bmb
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers
from tests.data import LOSS_MEAN, LOSS_PRECISION

# In the paper's order: 1, G, T, A, S, GT, GA, then 1, G, T, S for the dispersion.
MEAN = [
    "Intercept",
    "grade[10-12]",
    "arrangement[team]",
    "age",
    "male[yes]",
    "grade:arrangement[10-12, team]",
    "grade:age[10-12]",
]
# fmt: off
TABLES = {
    "gaussian": (
        [0.284, -0.844, 0.063, 0.012, 0.104, 0.151, 0.046],
        [0.157, 0.281, 0.030, 0.012, 0.023, 0.045, 0.019],
        [-8.8, 33.6, 68.3], [0.461, 0.675, 0.023, 0.131],
    ),
    "tobit": (
        [0.250, -0.982, 0.065, 0.014, 0.113, 0.167, 0.054, -1.467, 0.167, -0.138, 0.212],
        [0.154, 0.317, 0.029, 0.012, 0.025, 0.050, 0.020, 0.047, 0.066, 0.072, 0.068],
        [-75.5, 173.0, 220.8], [0.470, 0.674, 0.075, 0.194],
    ),
    "beta": (
        [-1.414, -2.943, 0.225, 0.091, 0.455, 0.655, 0.151, 1.194, -0.553, 0.406, -0.555],
        [0.620, 1.252, 0.117, 0.049, 0.099, 0.200, 0.081, 0.084, 0.104, 0.122, 0.113],
        [94.4, -166.8, -119.0], [0.492, 0.700, 0.125, 0.249],
    ),
    "xbx": (
        [-0.865, -3.096, 0.208, 0.049, 0.379, 0.567, 0.169, 1.756, -0.316, 0.325, -0.484, -2.273],
        [0.519, 1.053, 0.099, 0.041, 0.084, 0.169, 0.068, 0.128, 0.131, 0.145, 0.136, 0.245],
        [-71.8, 167.7, 219.8], [0.471, 0.686, 0.072, 0.185],
    ),
}
# fmt: on
DISPERSION = {"tobit": "sigma", "beta": "kappa", "xbx": "phi"}
SUBJECTS = {"arrangement": ["single", "team"], "male": "yes", "grade": "10-12", "age": 16}


def paper_model(shared, family, dispersion=True):
    rows, formulas = shared.load("loss_aversion"), [LOSS_MEAN]
    if family in DISPERSION and dispersion:
        formulas.append(LOSS_PRECISION.replace("phi", DISPERSION[family]))
    if family == "beta":
        rows["invest"] = xbx.squeeze(rows["invest"])
    if family == "xbx":
        formulas, family = [*formulas, "nu ~ 1"], xbx.family(quadrature=20)
    return bmb.Model(bmb.Formula(*formulas), rows, family=family)


def names(family):
    extra = (
        [f"{DISPERSION[family]}_{MEAN[k]}" for k in (0, 1, 2, 4)] if family in DISPERSION else []
    )
    return MEAN + extra + ["nu_Intercept"] * (family == "xbx")


def table_3(model, fit):
    targets = {}, {"target": "prob_above", "threshold": 0.95}
    return np.hstack([xbx.predictions(model, fit, SUBJECTS, **t)["estimate"] for t in targets])


@pytest.mark.parametrize("family", TABLES)
def test_tables_1_to_3(shared, family):
    estimates, errors, criteria, effects = TABLES[family]
    model = paper_model(shared, family)
    # The paper's B has expected information, and its N divides by n - p as least squares does.
    fit = xbx.fit_ml(
        model, small_sample=False, information="expected" if family == "beta" else "observed"
    )
    scale = np.sqrt(570 / 563) if family == "gaussian" else 1
    assert_allclose(fit.params[names(family)], estimates, rtol=0, atol=5e-4)
    assert_allclose(scale * fit.bse[names(family)], errors, rtol=0, atol=5e-4)
    assert_allclose([fit.llf, fit.aic, fit.bic], criteria, rtol=0, atol=0.05)
    assert_allclose(table_3(model, fit), effects, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("family", "lr", "wald"), [("xbx", 20.614, 21.251), ("tobit", 19.620, 19.243)]
)
def test_dispersion_effects(shared, family, lr, wald):
    small, full = (
        xbx.fit_ml(paper_model(shared, family, dispersion), small_sample=False)
        for dispersion in (False, True)
    )
    tests = xbx.lr_test(small, full), full.wald_test(names(family)[8:11])
    assert_allclose([t.statistic for t in tests], [lr, wald], rtol=0, atol=5e-4)
    assert [t.df for t in tests] == [3, 3]


@pytest.mark.parametrize(
    ("name", "formulas", "quadrature", "llf", "digits", "nu"),
    [
        ("loss_aversion", None, None, -71.8311, 4, 0.103),
        ("loss_aversion", None, 20, -71.8304, 4, None),
        ("reading_skills", None, None, 18.4658, 4, 0.169),
        ("reading_skills", None, 20, 18.4637, 4, None),
        ("401k", None, None, -424.591, 3, 0.400),
        ("pew_therm", ["therm ~ party"], None, -782.781, 3, 0.257),
        ("jol", None, None, -20.652, 3, 0.077),
        ("alcohol_use", ["Percentage ~ C(Grade) + Gender + MedDays"], None, 2657.000, 3, 0.0095),
        ("barley_blotch", ["blotch ~ site + gen"], None, 126.808, 3, 7e-5),
    ],
)
def test_known_maxima(shared, name, formulas, quadrature, llf, digits, nu):
    model = shared.model(name, formulas, quadrature=quadrature)
    fit, y = xbx.fit_ml(model), model.data[model.formula.main.split()[0]]
    upper = model.family.bounds[1]
    assert round(fit.llf + np.log(upper) * np.sum((y > 0) & (y < upper)), digits) == llf
    if nu is not None:
        assert float(f"{fit.params['nu']:.{len(str(nu).split('e')[0].strip('0.'))}g}") == nu


def test_the_bayesian_fit_with_default_priors(shared):
    model = shared.model("loss_aversion")
    idata = helpers.sample(model, 1000, 1000)
    assert helpers.divergences(idata) == 0
    labels = xbx.fit_ml(model)
    posterior = idata["posterior"]
    means = [
        (np.log(posterior[n]) if n == "nu" else posterior[n]).mean().item()
        for n in labels._posterior()
    ]
    means = dict(zip([*labels.params.index[:-1], "nu_Intercept"], means, strict=True))
    estimates, errors, _, effects = TABLES["xbx"]
    assert np.max(np.abs(np.array([means[n] for n in names("xbx")]) - estimates) / errors) < 0.6
    assert_allclose(table_3(model, idata), effects, rtol=0, atol=0.015)
    model.compute_log_likelihood(idata)
    loo = az.loo(idata)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(-84, abs=1)
