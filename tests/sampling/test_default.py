"""The default sampler: the same posterior and the same kind of fit as from PyMC's NUTS."""

import functools
import logging
import signal
import threading

import arviz as az
import bambi as bmb
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pymc_xbx import _compat
from pymc_xbx.adapter import samplers
from pymc_xbx.sampling import gradient, nuts, target
from pymc_xbx.sampling.modes import Search, Starts
from pymc_xbx.sampling.vector import Vector
from tests import helpers

ROWS = helpers.wide()
QUICK = {"draws": 20, "tune": 30, "compute_convergence_checks": False}


class StoppedError(Exception):
    pass


def stop(*arguments, **options):
    raise StoppedError(*arguments, options)


@pytest.fixture(scope="module")
def model():
    return bmb.Model("y ~ poly(x, 2) + c + (c|g)", ROWS, family="xbx")


def test_the_fit_has_the_form_of_pymcs(model, tmp_path):
    options = QUICK | {"discard_tuned_samples": False, "omit_offsets": False}
    by_pymc = {"inference_method": "pymc", "nuts": {"max_treedepth": 4}}
    ours, theirs = (helpers.sample(model, **options, **o) for o in ({}, by_pymc))
    assert ours["posterior"].attrs["inference_library"] == "nutpie"
    assert set(ours.keys()) == set(theirs.keys())
    for name in theirs.keys():  # noqa: SIM118 (a fit is not a dict)
        got, expected = _compat.group(ours, name), _compat.group(theirs, name)
        xr.testing.assert_equal(got.coords.to_dataset(), expected.coords.to_dataset())
        forms = [{n: (x.dims, x.dtype) for n, x in group.items()} for group in (got, expected)]
        assert forms[0] == forms[1]
    ours.to_netcdf(tmp_path / "fit.nc")

    # lp is the graph's own log-density at the draw, whatever the scale of sampling.
    graph = model.backend.model
    draw = _compat.group(ours, "posterior").isel(chain=1, draw=7)
    point = {}
    for rv in graph.free_RVs:
        value = draw[rv.name].transpose(*graph.named_vars_to_dims.get(rv.name, ())).values
        if (transform := graph.rvs_to_transforms[rv]) is not None:
            value = transform.forward(value, *rv.owner.inputs).eval(mode="FAST_COMPILE")
        point[graph.rvs_to_values[rv].name] = value
    lp = graph.compile_logp(mode="FAST_COMPILE")(point)
    assert float(ours["sample_stats"]["lp"][1, 7]) == pytest.approx(lp)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")  # R-hat of a chain that is stuck
def test_a_seed_repeats_a_fit_on_any_number_of_cores(model, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        fits = [
            helpers.sample(model, 100, 60, cores=cores, random_seed=seed, target_accept=0.3)
            for cores, seed in ((1, 1), (2, 1), (2, 2))
        ]
    first, again, other = (fit["posterior"]["c"].values for fit in fits)
    assert np.array_equal(first, again) and not np.allclose(first, other)
    for words in (
        "nutpie, with a low-rank",
        "target_accept=0.3",
        "60 + 100",
        "divergences",
        "rhat",
    ):
        assert words in caplog.text


@pytest.mark.parametrize("limit", [100, 5])
@pytest.mark.slow
def test_rescaled_group_effects_keep_their_posterior(monkeypatch, limit):
    """Against a normal model, in which all but the groups' SD can be integrated out by hand."""
    monkeypatch.setattr(target, "SMALL", limit)
    rng, group = np.random.default_rng(1), np.repeat(np.arange(7), [1, 1, 2, 3, 5, 20, 60])
    y = 1 + rng.normal(0, 0.7, 7)[group] + rng.normal(size=len(group))
    with pm.Model() as normal:
        b = pm.Deterministic("b", pm.Normal("offset", shape=7) * pm.HalfNormal("s"))
        pm.Normal("y", pm.Normal("a", 0, 2) + b[group], 1, observed=y)
    vector = Vector(normal, ["offset", "a", "s", "b"])
    density = gradient.whole_density(vector)
    search = Search(density, vector.places["a"].ravel(), np.ones(vector.size, bool))
    starts = Starts(search, search.modes([vector.default]))
    aim = target.Target(vector, density, starts, [target.EffectNames(["offset"], ["s"], {})])
    posterior = nuts.sample(aim, nuts.Settings(3000, 500, 2, 2, 0.9, 1, False))["posterior"]

    grid, z = np.linspace(1e-3, 4, 400), np.eye(7)[group]
    covariances = 4 + grid[:, None, None] ** 2 * (z @ z.T) + np.eye(len(y))
    solved = np.linalg.solve(covariances, y[:, None])[..., 0]
    weights = np.exp(-(np.linalg.slogdet(covariances)[1] + solved @ y + grid**2) / 2)
    weights /= weights.sum()
    means = {"s": grid, "a": 4 * solved.sum(axis=1), "b": grid[:, None] ** 2 * (solved @ z)}
    for name, given_s in means.items():
        error = az.mcse(posterior[name].to_dataset())[name]
        assert np.all(np.abs(posterior[name].mean(helpers.SAMPLES) - weights @ given_s) < 4 * error)
        assert error.max() < 0.02
    assert_allclose(posterior["s"].var(), weights @ (grid - weights @ grid) ** 2, rtol=0.12)


@pytest.mark.parametrize(
    "options",
    [
        {"inference_method": "pymc"},
        {"init": "auto"},
        {"init": "adapt_diag"},
        {"callback": print},
        {"idata_kwargs": {"log_likelihood": True}},
        {"initvals": {"phi": 3}},
        {"nuts": {"max_treedepth": 12}},
    ],
)
def test_whatever_the_user_asks_for_goes_to_pymc(model, monkeypatch, caplog, options):
    monkeypatch.setattr(pm, "sample", stop)
    with caplog.at_level(logging.INFO, "pymc"), pytest.raises(StoppedError) as stopped:
        model.fit(**options)
    passed = stopped.value.args[0]
    assert passed["nuts_sampler"] == "pymc"
    assert all(passed[name] == x for name, x in options.items() if name != "inference_method")
    assert f"Sampling by pymc with target_accept=0.99, as {next(iter(options))} was" in caplog.text


@pytest.mark.usefixtures("interpreted")
def test_without_double_precision_pymc_samples(monkeypatch):
    monkeypatch.setattr(pm, "sample", stop)
    single = bmb.Model("y ~ x", ROWS, family="xbx")
    with pytensor.config.change_flags(floatX="float32"), pytest.raises(StoppedError):
        single.fit()


@pytest.mark.parametrize(
    ("formula", "size", "expected"),
    [
        ("y ~ x", 400, 0.8),
        ("y ~ x", 50, 0.997),
        ("y ~ (1|g)", 400, 0.95),
        ("y ~ (1|many)", 400, 0.9),
    ],
)
def test_the_default_settings(monkeypatch, formula, size, expected):
    monkeypatch.setattr(samplers, "target_of", lambda graph: "compiled")
    monkeypatch.setattr(nuts, "sample", stop)
    rows = helpers.simulate(size).assign(many=np.arange(size) % 8)
    with pytest.raises(StoppedError) as stopped:
        bmb.Model(formula, rows, family="xbx").fit(cores=3)
    assert stopped.value.args[1] == nuts.Settings(1000, 1000, 3, 3, expected)


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch, request):
    import nutpie

    # A shell's background jobs ignore the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    @functools.wraps(sample := nutpie.sample)
    def start(*arguments, **options):
        threading.Timer(2, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
        return sample(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", start)
    model = bmb.Model("y ~ 1", helpers.simulate(150), family="xbx")
    idata = helpers.sample(model, 10**6, 100, compute_convergence_checks=False)
    assert idata["posterior"].sizes["chain"] == 1
    assert 20 < idata["posterior"].sizes["draw"] < 10**6
    assert np.isfinite(idata["posterior"]["nu"]).all()


def test_with_no_value_on_a_bound_paths_are_long_and_every_iteration_is_kept(caplog):
    model = bmb.Model("y ~ 1", helpers.simulate(150).query("0 < y < 1"), family="xbx")
    with caplog.at_level(logging.INFO, "pymc"):
        fit = helpers.sample(model, 200, 200, compute_convergence_checks=False)
    statistics = _compat.group(fit, "sample_stats")
    assert statistics["tree_depth"].min() >= 4
    assert statistics.sizes["draw"] == 200 and "200 + 200 iterations" in caplog.text
