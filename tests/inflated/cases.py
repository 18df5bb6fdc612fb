"""Inflated laws by their definition, and the models with known maxima."""

import bambi as bmb
import numpy as np
import pandas as pd
from scipy import special

import pymc_xbx as xbx
from tests import data, reference

# The terms, the inflated bounds, and the maxima on [0, 1]: with constant odds, and with formulas.
MAXIMA = {
    "alcohol_use": ("Percentage ~ C(Grade) + Gender + MedDays", "lower", 2744.193, 2747.656),
    "401k": ("prate ~ mrate + age + ltotemp + sole", "upper", -424.543, -401.206),
    "pew_therm": ("therm ~ party", "both", -775.970, -755.017),
    "anz_pain": ("pain ~ C(treatment) + cycleno", "both", -213.285, -204.174),
    "loss_aversion": ("invest ~ grade + arrangement + age + male", "both", -91.190, -59.216),
    "pbs_eq5d": ("utility ~ C(trt) + C(time)", "both", -131.188, -124.075),
}
TRUTH = {"Intercept": -0.6, "x": 0.5, "phi": 5.0, "nu": 0.12}
TRUTH |= {"odds_lower_Intercept": -1.5, "odds_lower_z": 1.0}


def reference_model(name, has_formulas):
    formula, inflated, *_ = MAXIMA[name]
    (response, terms), rows = formula.split(" ~ "), data.load(name)
    rows[response] = rows[response] / data.MODELS[name][1]
    ends = ["lower", "upper"] if inflated == "both" else [inflated]
    formulas = [formula, *(f"odds_{end} ~ {terms}" for end in ends if has_formulas)]
    family = xbx.family(inflated=inflated, exact=True)
    return bmb.Model(bmb.Formula(*formulas), rows, family=family, dropna=True)


def simulate(size, seed=0, group_sd=0.0, odds_sd=0.0, is_inflated=True):
    """Groups have 20 rows each."""
    rng, p = np.random.default_rng(seed), TRUTH
    rows = pd.DataFrame({"x": rng.normal(size=size), "z": rng.normal(size=size)})
    rows["g"] = np.arange(size) // 20
    effects = rng.normal(size=(2, size))[:, rows["g"]] * [[group_sd], [odds_sd]]
    mu = special.expit(p["Intercept"] + p["x"] * rows["x"].to_numpy() + effects[0])
    chance = special.expit(p["odds_lower_Intercept"] + p["odds_lower_z"] * rows["z"] + effects[1])
    rows["is_structural"] = is_inflated & (rng.random(size) < chance)
    y = reference.draw(rng, mu, p["phi"], p["nu"], size)
    return rows.assign(y=np.where(rows["is_structural"], 0.0, y))


def make(rows, *formulas, inflated="lower", priors=None, name="xbx", **options):
    family = xbx.family(name, inflated=inflated, **options)
    return bmb.Model(bmb.Formula(*formulas or ["y ~ x"]), rows, family=family, priors=priors)


def logpdf(y, mu, phi, nu, lower, upper):
    y, *params = np.broadcast_arrays(np.asarray(y, float), mu, phi, nu)
    density = np.exp(reference.logpdf_and_score(y, *params)[0])
    return np.log((density + lower * (y == 0) + upper * (y == 1)) / (1 + lower + upper))
