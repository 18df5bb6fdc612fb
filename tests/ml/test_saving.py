"""A result of fit_ml as a pickle."""

import inspect
import pickle
import pickletools
from pathlib import Path
from types import SimpleNamespace

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx.adapter.reader import read


def model_of(formula="weighted(y, w) ~ x + g"):
    """Its rows owe nothing to a random generator, whose stream may change."""
    k = np.arange(120)
    rows = pd.DataFrame({"x": np.sin(k), "g": np.resize(["a", "b", "c"], 120), "w": 1 + k % 2})
    rows["y"] = np.round(np.clip(5 + 3 * rows["x"] + 3.5 * np.cos(k**2), 0, 10))
    return bmb.Model(formula, rows.assign(site=k // 3), family=xbx.family(bounds=(0, 10), step=1))


def answers(fit):
    model = model_of()
    tables = xbx.predictions(model, fit, "g"), xbx.slopes(model, fit, "x", average_by=True)
    numbers = [fit.conf_int(), fit.bse, fit.bic, *(x[["estimate", "se"]] for x in tables)]
    return np.hstack([np.ravel(x) for x in numbers])


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": "site"}])
def test_a_pickle_is_plain_and_whole(options):
    fit = xbx.fit_ml(model_of(), **options)
    saved = pickle.dumps(fit)
    texts = {text for _, text, _ in pickletools.genops(saved) if isinstance(text, str)}
    modules = {x for x in texts if x.startswith(("pymc", "bambi", "pandas", "formulae", "tests."))}
    assert modules == {"pymc_xbx.ml.result", "pymc_xbx_model"}
    opened = pickle.loads(saved)
    assert opened.model is None and opened.summary() == fit.summary()
    assert_allclose(answers(opened), answers(fit))
    with pytest.raises(ValueError, match="does not belong"):
        xbx.predictive(model_of("y ~ x + g"), opened)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_stored_pickle_opens(version):
    stored = Path(__file__).with_name(f"format_{version}.pickle").read_bytes()
    opened, fit = pickle.loads(stored), xbx.fit_ml(model_of(), small_sample=version > 2)
    assert (opened.nobs, opened.bic) == (120, pytest.approx(fit.bic))
    assert "profile likelihood" in opened.summary()
    assert_allclose(opened.params, fit.params, 1e-4)
    assert_allclose(answers(opened), answers(fit), 0.05)
    smaller = xbx.fit_ml(model_of("weighted(y, w) ~ x"))
    assert xbx.lr_test(smaller, opened).pvalue == pytest.approx(
        xbx.lr_test(smaller, fit).pvalue, 1e-4
    )


def test_the_attributes_that_cloudpickle_stored_before_there_was_a_format():
    fit = xbx.fit_ml(model := model_of())
    design, now = read(model), fit._findings
    maximum = SimpleNamespace(coefficients=now.inference.estimate, runaway=now.runaway, llf=fit.llf)
    maximum.covariance, maximum.status = now.inference.root @ now.inference.root.T, fit.status
    state = {"_maximum": maximum, "_robust": None, "model": model}
    state |= {"_family": design.family, "message": fit.message}
    state["_response"] = SimpleNamespace(observed=design.observed)
    names = "formulas", "stamp", "predictors", "variables", "of_components"
    opened = object.__new__(xbx.MLFit)
    opened.__setstate__(state | {f"_{name}": getattr(now, name) for name in names})
    assert opened.model is model and opened.params.equals(fit.params)
    assert_allclose(xbx.predictive(model, opened).mean(), xbx.predictive(model, fit).mean())


def test_a_pickled_model_of_bambis_making_is_made_again():
    """As those results hold it."""
    new, old = model_of("y ~ x + g"), object.__new__(bmb.Model)
    new.set_priors({"nu": 0.2})
    construct = inspect.unwrap(bmb.Model.__init__)
    construct(old, "y ~ x + g", new.data, new.family, {"nu": 0.2}, auto_scale=False)
    old.set_alias({"x": "slope"})
    opened = object.__new__(bmb.Model)
    opened.__setstate__(vars(old))
    assert list(read(opened).variables) == ["Intercept", "slope", "g", "phi"]
    assert_allclose(xbx.fit_ml(opened).params, xbx.fit_ml(new).params)


def test_a_pickle_holds_no_row():
    model = model_of()
    fit = xbx.fit_ml(model)
    saved = pickle.dumps(fit)
    assert not any(x.tobytes() in saved for x in model.data["x"].to_numpy()[1:])
    larger = bmb.Model(model.formula, pd.concat([model.data] * 10), model.family)
    assert len(pickle.dumps(xbx.fit_ml(larger))) < 1.2 * len(saved)


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer pymc-xbx"):
        object.__new__(xbx.MLFit).__setstate__({"format": 99})
