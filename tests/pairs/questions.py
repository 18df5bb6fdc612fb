"""Questions to a view of a study. Each gives a table in the plain view's terms, or None if the
view is not meant to agree. Some also hold the answer to laws of its own."""

import numpy as np
import pandas as pd
import pytensor
import xarray as xr
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from tests import helpers
from tests.pairs.views import CODES, TERMS

QUESTIONS = {}
ENDS = ["estimate", "lower", "upper"]
OPTIONS = {"use_hdi": False, "prob": 0.8, "progressbar": False}


def question(function):
    QUESTIONS[function.__name__] = function
    return function


def _ask(view, function, *arguments, ml_draws=500, **options):
    draws = {} if view.case.fit == "draws" else {"draws": ml_draws}
    return function(view.model, view.fit, *arguments, **OPTIONS | draws | options)


def _plain(table, convert, *keys):
    """With the interval's ends in their order."""
    values = convert(table.set_index(list(keys))[ENDS] if keys else table[ENDS])
    values[ENDS[1:]] = np.sort(values[ENDS[1:]], axis=1)
    return values


def _settings(view):
    order = -1 if view.is_relabelled else 1
    settings = {view.x: view.to_x(np.array([-1, 0.5]))[::order], "c": ["p", "r"][::order], "z": 0.3}
    if view.case.spread != "formula" and view.case.groups != "slopes":
        del settings["z"]
    return dict(list(settings.items())[::order]) | (
        {"year": 2} if view.case.groups == "trend" else {}
    )


def _grid(view, convert, **options):
    group = {view.group: 2} if view.case.groups and "include_group_specific" not in options else {}
    group |= {"site": 3} if view.case.groups == "crossed" and group else {}
    table = _ask(view, xbx.predictions, _settings(view) | group, **options)
    return _plain(table.assign(high=table[view.x] > view.to_x(0)), convert, "high", "c")


def _by_row(view, values):
    return pd.DataFrame({"value": np.ravel(values)}, view.model.data["row"].to_numpy())


def _densities(view):
    """The part of each row's log-likelihood that is due to the response's unit."""
    rows = view.model.data
    if view.case.recording:
        return np.zeros(len(rows))
    is_density = (rows["status"] == "none") & ~rows["y"].isin(view.bounds)
    return -np.log(abs(view.unit)) * (is_density * rows["w"]).to_numpy()


def _for_one_person(view, scores):
    counts = np.maximum(view.model.data["w"].to_numpy(), 1)
    return _by_row(view, (scores - _densities(view)) / counts)


@question
def estimates(view):
    fit, is_tobit = view.fit, view.case.family == "tobit"
    unit = (view.unit if is_tobit else np.sign(view.unit)) / view.x_unit
    slope = [fit.params[view.x] / unit, fit.bse[view.x] / abs(unit)]
    levels = [name for name in fit.params.index if name.startswith("c[")]
    test = fit.wald_test(levels[:: -1 if view.is_relabelled else 1])
    shift = _densities(view).sum()
    effects = fit.group_effects.query(f"effect == '1|{view.group}'")
    unit = view.unit if is_tobit else np.sign(view.unit)
    slope += [*effects["estimate"] / unit, *effects["se"] / abs(unit)]
    return pd.DataFrame({"value": [*slope, test.statistic, fit.llf - shift, fit.bic + 2 * shift]})


@question
def means(view):
    rows = view.model.data[view.model.data["row"] < 25]
    table = _ask(view, xbx.predictions, data=rows)
    return _plain(table.assign(row=rows["row"].to_numpy()), view.from_y, "row")


@question
def standardised(view):
    levels = {"c": ["p", "q"][:: -1 if view.is_relabelled else 1]}
    table = _ask(view, xbx.predictions, levels, "c")
    return _plain(table, view.from_y, "c")


@question
def plain_calls(view):
    """With no option at all. The estimates alone are compared, as an HDI is rough in few draws."""
    pair = view.model, view.fit
    means = xbx.predictions(*pair, {"c": ["p", "q"]})["estimate"]
    contrast = xbx.comparisons(*pair, {"c": ["p", "q"]}, {view.x: view.to_x(0.5)})["estimate"]
    average = xbx.predictions(*pair, average_by=True)["estimate"]
    values = [*view.from_y(means), *contrast / view.unit, *view.from_y(average)]
    return pd.DataFrame({"value": values})


@question
def odds_ratio(view):
    values = {view.x: view.to_x(np.array([0, 1]))}
    target = "mass_upper" if view.is_mirrored else "mass_lower"
    options = {"target": target, "comparison": "oddsratioavg"}
    return _plain(_ask(view, xbx.comparisons, values, average_by=True, **options), lambda x: x)


@question
def causes(view):
    target = "structural_upper" if view.is_mirrored else "structural_lower"
    options = {"average_by": True}
    chance = _plain(_ask(view, xbx.predictions, target=target, **options), lambda x: x)
    others = _plain(_ask(view, xbx.predictions, inflated=False, **options), view.from_y)
    rows = view.model.data.query("w > 0 and status == 'none'")
    given = xbx.predictive(view.model, view.fit, rows).pooled().prob_structural(rows["y"])
    share = np.average(given, weights=rows["w"])
    return pd.concat([chance, others, chance * 0 + share], ignore_index=True)


@question
def slope(view):
    name, unit = ("year", 1) if view.case.groups == "trend" else (view.x, view.x_unit)
    table = _ask(view, xbx.slopes, name, average_by="c")
    return _plain(table, lambda x: x * unit / view.unit, "c")


@question
def tail(view):
    convert = (lambda x: 1 - x) if view.is_mirrored else (lambda x: x)
    options = {"target": "prob_above", "threshold": view.to_y(6.3)}
    return _grid(view, convert, include_group_specific=False, **options)


@question
def quantile(view):
    q = 0.57 if view.case.inflated else 0.37  # away from the edge of a mass
    q = 1 - q if view.is_mirrored else q
    return _grid(view, view.from_y, target="quantile", q=q, recorded=False, ml_draws=200)


@question
def population(view):
    options = {"target": "response", "recorded": False, "ml_draws": 200}
    return _grid(view, view.from_y, include_group_specific="average", **options)


@question
def each_factor(view):
    choices = {view.group: "average"} | ({"site": True} if view.case.groups == "crossed" else {})
    choices |= {TERMS[view.case.term]: True} if view.case.term in ("series", "map") else {}
    options = {"include_group_specific": choices, "recorded": False}
    return _plain(_ask(view, xbx.predictions, average_by=True, **options), view.from_y)


@question
def icc(view):
    rows = view.model.data.query("row < 30 and w > 0")
    rows = rows[rows["row"].rank(method="dense") <= 3]
    table = xbx.icc(view.model, view.fit, rows, recorded=False, draws=2)
    assert table["estimate"].between(0, 1).all()
    return table[["estimate"]]


@question
def loo(view):
    score = xbx.loo(view.model, view.fit)
    values = np.ravel(score.elpd_i if hasattr(score, "elpd_i") else score.loo_i)
    return _for_one_person(view, values)


@question
def leave_out(view):
    score = xbx.loo(view.model, view.fit, leave_out=view.group)
    shifts = np.bincount(view.model.data["year"], _densities(view))
    values = np.ravel(score.elpd_i if hasattr(score, "elpd_i") else score.loo_i)
    return pd.DataFrame({"value": values - shifts})


@question
def pit(view):
    """It is random within a row's mass or interval, so only the others are compared."""
    rows = view.model.data
    values = xbx.pit(view.model, view.fit, rows, include_group_specific=True).to_numpy()
    if view.case.recording in CODES:
        assert np.all((values > 0) & (values < 1))
        return _by_row(view, xbx.predictive(view.model, view.fit).pooled().pdf(rows["y"]))
    law, status = xbx.predictive(view.model, view.fit).pooled(), rows["status"].to_numpy()
    has_mass = (rows["y"].isin(view.bounds) | bool(view.case.recording)).to_numpy()
    lower = np.where(status == "left", 0, law.cdf(rows["y"]) - law.pdf(rows["y"]) * has_mass)
    upper = np.where(status == "right", 1, law.cdf(rows["top"].fillna(rows["y"])))
    assert np.all((values > lower - 1e-9) & (values < upper + 1e-9))
    values = np.where(upper - lower > 1e-4, (lower + upper) / 2, values)
    return _by_row(view, 1 - values if view.is_mirrored else values)


@question
def crps(view):
    rows = view.model.data.query("row < 12")
    unit = 1 if view.case.recording in CODES else abs(view.unit)
    scores = xbx.crps(view.model, view.fit, rows, draws=4)
    return pd.DataFrame({"value": scores / unit}, rows["row"].to_numpy())


@question
def rootogram(view):
    table = xbx.rootogram(view.model, view.fit, draws=4)[["observed", "expected"]]
    assert_allclose(table.sum(), view.model.data["w"].sum())
    return table[:: -1 if view.is_mirrored else 1].reset_index(drop=True)


@question
def law_and_its_draws(view):
    if view.unit == 1 and (view.is_relabelled or view.is_repeated):
        return None
    row, whose = view.model.data[:1], "average" if view.case.seed % 2 else True
    size = 4000 if view.case.fit != "draws" else 100
    many = xbx.predictive(view.model, view.fit, row.iloc[[0] * size], include_group_specific=whose)
    law = xbx.predictive(view.model, view.fit, row, include_group_specific=whose).pooled()
    y, slack = many.rvs(view.case.seed).to_numpy().ravel(), 4.5 * 0.5 / np.sqrt(4000)
    if view.case.recording in CODES:
        for code in CODES[view.case.recording]:
            assert abs(np.mean(y == code) - law.pdf(code).item()) < slack
        return None
    assert abs(y.mean() - law.mean().item()) < 2 * slack * y.std()
    assert abs(y.std() / law.std().item() - 1) < 0.1
    for mass, bound in zip((law.mass_lower, law.mass_upper), view.bounds, strict=True):
        assert abs(np.mean(y == bound) - mass().item()) < slack
    for q in (0.1, 0.5, 0.8):
        point = law.ppf(q).item()
        assert np.mean(y < point) - slack < q < np.mean(y <= point) + slack
        assert abs(np.mean(y > point) - law.sf(point).item()) < slack
    return None


@question
def kfold(view):
    rows, by = view.model.data, view.group if view.case.seed % 2 else None
    options = {"method": "ml", "progressbar": False}
    options |= {"nodes": 1} if view.case.fit == "laplace" and view.case.groups else {}
    result = xbx.kfold(view.model, (rows[by] if by else rows["row"] // 7) % 3, by, **options)
    assert result.rows.index.equals(rows.index)
    table = _by_row(view, view.from_y(result.rows["mean"]) / 10)
    if by is None:
        table["elpd"] = _for_one_person(view, np.ravel(result.elpd_i))["value"].to_numpy()
    return table


@question
def simulated(view):
    rows = view.model.data.assign(w=1)
    options = {"replications": 30, "random_seed": view.case.seed, "progressbar": False}
    new = xbx.simulate(view.model, view.fit, rows, new_groups=False, **options)
    view.model_of(new)
    law, slack = xbx.predictive(view.model, view.fit).pooled(), 0.03
    if view.case.recording in CODES:
        for code in CODES[view.case.recording]:
            assert abs(np.mean(new["y"] == code) - law.pdf(code).mean()) < slack
    else:
        for y in view.to_y(np.array([0, 3.3, 6.3, 9.9])):
            assert abs(np.mean(new["y"] <= y) - law.cdf(y).mean()) < slack
    return None


@question
def graph(view):
    """Its log-likelihood is the design's, at a point that both are given."""
    if not view.is_rescaled:
        return None
    plain = pytensor.compile.Mode("py", None)
    with pytensor.config.change_flags(mode=plain):
        view.model.build()
        model, rng = view.model.backend.model, np.random.default_rng(view.case.seed)
        start = model.initial_point()
    point = {name: x + 0.1 * rng.normal(size=x.shape) for name, x in start.items()}
    variables = [x for x in model.unobserved_RVs if x.name != "mu"]
    outputs = [*model.logp(model.observed_RVs, sum=False), *model.replace_rvs_by_values(variables)]
    function = pytensor.function(model.value_vars, outputs, plain, on_unused_input="ignore")
    logp, *values = function(**point)
    arrays = {
        x.name: ((*helpers.SAMPLES, *model.named_vars_to_dims.get(x.name, ())), value[None, None])
        for x, value in zip(variables, values, strict=True)
    }
    fit = helpers.fit_of(xr.Dataset(arrays, attrs={"pymc_xbx_centred": 0}))
    view.model.compute_log_likelihood(fit, data=view.model.data)
    assert_allclose(np.ravel(next(iter(fit["log_likelihood"].values()))), logp, 1e-6, 1e-8)
    return None
