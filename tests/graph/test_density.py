"""The density that is put together from compiled pieces is that of the graph, in every model."""

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core import event
from numpy.testing import assert_allclose

import pymc_xbx as xbx
from pymc_xbx.adapter.backend import graph_of
from pymc_xbx.graph import density
from pymc_xbx.sampling.vector import Vector
from tests import helpers
from tests.graph import cases

ROWS = helpers.wide()
ROWS = ROWS.assign(w=np.arange(90) % 3, score=(10 * ROWS["y"]).round())
pytestmark = pytest.mark.filterwarnings("ignore:.*looks:UserWarning")


def check(model):
    """At a random point, against PyMC's own log-density and gradient."""
    graph = graph_of(model)
    vector = Vector(graph.model, graph.kept)
    z = vector.default + np.random.default_rng(1).normal(0, 0.02, vector.size)
    with pytensor.config.change_flags(mode=cases.INTERPRETED):
        logp, inputs = graph.model.logp(), graph.model.value_vars
        function = pm.compile(inputs, [logp, *pt.grad(logp, inputs)], mode=cases.INTERPRETED)
    with np.errstate(all="ignore"):
        value, *slopes = function(*vector.point(z).values())
    assert density.has_pieces(graph) and np.isfinite(value)
    got = density.from_pieces(graph, vector)(z)
    assert got[0] == pytest.approx(value, rel=1e-10)
    assert_allclose(got[1], np.concatenate([*map(np.ravel, slopes)]), rtol=1e-7, atol=1e-7)
    return got[0]


def make(formula="y ~ x", rows=ROWS, family="xbx", **options):
    return bmb.Model(formula, rows, family=family, **options)


@pytest.mark.slow
def test_models_that_differ_in_one_thing_each_get_their_own_density():
    normal = bmb.Prior("Normal", mu=0, sigma=0.1)
    models = [
        make(),
        make(rows=ROWS[:50]),
        make(rows=ROWS.assign(y=1 - ROWS["y"])),
        make(rows=ROWS.assign(x=ROWS["x"] ** 2)),
        make("y ~ x + offset(o)"),
        make("weighted(y, w) ~ x"),
        make(priors={"x": normal}),
        make(priors={"x": bmb.Prior("Normal", mu=0, tau=0.1)}),
        make(priors={"x": bmb.Prior("Laplace", mu=0, b=0.1)}),
        make(priors={"nu": 0.2}),
        make(priors={"nu": 0.3}),
        make(link="probit"),
        make("score ~ x", family=xbx.family(bounds=(0, 10), step=1)),
        make("score ~ x", family=xbx.family(bounds=(0, 10), step=0.5)),
        make("score ~ x", family=xbx.family(bounds=(0, 11), step=1)),
    ]
    assert len({round(check(model), 6) for model in models}) == len(models)


@pytest.mark.parametrize("noncentered", [True, False])
@pytest.mark.parametrize(
    "formulas",
    [
        ("y ~ poly(x, 2) + c + (c|g) + (0 + x:z|h)", "phi ~ z + (1|d:b)"),
        ("y ~ 0 + (1|g)", "phi ~ 0 + c"),
        ("weighted(y, w) ~ c + (1|d)",),  # many rows are alike
    ],
)
def test_terms_of_every_kind(formulas, noncentered):
    check(make(bmb.Formula(*formulas), noncentered=noncentered))


@pytest.mark.parametrize("name", ["tobit", "hurdle_beta", "ordered_beta"])
@pytest.mark.slow
def test_the_other_families(name):
    check(make(family=name))


def test_other_rows_terms_and_values_of_priors_compile_nothing():
    quick = {"draws": 5, "tune": 20, "compute_convergence_checks": False}
    helpers.sample(make("y ~ x + (1|g)"), **quick)
    priors = {"z": bmb.Prior("Normal", mu=1, sigma=3)}
    with event.install_recorder("numba:compile") as compilations:
        helpers.sample(make("weighted(y, w) ~ z * c + (x|h)", ROWS[5:], priors=priors), **quick)
    assert not compilations.buffer


@pytest.mark.slow
def test_a_new_process_reads_the_pieces_from_disk():
    script = """if True:
        from tests.graph.test_density import Vector, density, graph_of, make
        graph = graph_of(make())
        vector = Vector(graph.model, graph.kept)
        from pymc_xbx.sampling import gradient
        gradient._new_piece = None
        print(density.from_pieces(graph, vector)(vector.default)[0])
    """
    graph = graph_of(make())
    vector = Vector(graph.model, graph.kept)
    expected = density.from_pieces(graph, vector)(vector.default)[0]
    assert float(helpers.run_python("-c", script).stdout) == expected


def test_the_users_own_code_is_never_left_out():
    graph = graph_of(make())
    assert density.has_pieces(graph)
    with graph.model:
        pm.Potential("pull", -(graph.model["x"] ** 2))
    squash = bmb.Link("squash", lambda p: p, lambda x: x, pm.math.sigmoid)
    others = [
        make(potentials=[("x", lambda x: x)]),
        make(priors={"x": bmb.Prior("Lasso", dist=cases.lasso)}),
        make(link={"mu": squash}),
    ]
    assert not any(map(density.has_pieces, [graph, *map(graph_of, others)]))
