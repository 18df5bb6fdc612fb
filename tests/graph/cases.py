"""Random models, and their log-posteriors at points that depend on the variables' names alone."""

import warnings
import zlib

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor
from pymc.model.transform.conditioning import remove_value_transforms

import pymc_xbx as xbx
from tests import helpers

INTERPRETED = pytensor.compile.Mode("py", None)
COMMON = ["x", "z", "c", "x:z", "c:z", "e", "b", "poly(z, 2)", "bs(x, df=4)", "age", "offset(o)"]
GROUPS = ["(1|g)", "(x|h)", "(0 + c|g)", "(0 + x:z|h)", "(1|d:b)", "(0 + poly(z, 2)|h)", "(1|C(h))"]
SMOOTHS = [
    "hsgp(x, m=4, c=2)",
    "hsgp(z, by=d, m=3, c=1.5, share_cov=False, cov='Matern32')",
    "hsgp(x, z, m=3, c=2, iso=False, centered=True, cov='Matern52')",
    "hsgp(x, z, by=c, m=2, c=2, iso=False, share_cov=False)",
]
FAMILIES = [
    ("xbx", {}),
    ("xbx", {"quadrature": 5}),
    ("xbx", {"components": 2}),
    ("xbx", {"components": 3}),
    ("xbx", {"exceedance": "latent"}),
    ("xb", {}),
    ("tobit", {}),
    ("hurdle_beta", {}),
    ("ordered_beta", {}),
]
CLASSES = {"low": (0, 3), "middle": (3, 7), "high": (7, 10)}
RECORDINGS = [{}, {}, {"step": 1}, {"step": 1, "heaps": (5,), "spike": 5}, {"classes": CLASSES}]


def lasso(name, dims=None):
    return pm.Laplace(name, 0, pm.HalfNormal(f"{name}_tau", 1), dims=dims)


def _coefficient_prior(rng, is_plain):
    priors = [
        bmb.Prior("Normal", mu=rng.normal(), sigma=rng.uniform(0.5, 2)),
        bmb.Prior("StudentT", nu=4, mu=0, sigma=rng.uniform(0.5, 2)),
        bmb.Prior("Laplace", mu=0, b=0.5),
        bmb.Prior("HalfNormal", sigma=2),
        bmb.Prior("Uniform", lower=-2, upper=3),
        bmb.Prior("TruncatedNormal", mu=0, sigma=1, lower=-1),
        bmb.Prior("Flat"),
    ]
    priors += [] if is_plain else [bmb.Prior("Horseshoe"), bmb.Prior("Lasso", dist=lasso)]
    return priors[rng.integers(len(priors))]


def _group_prior(rng, is_plain):
    spreads = [bmb.Prior("Exponential", lam=2), bmb.Prior("HalfStudentT", nu=3, sigma=1)]
    spread = spreads[rng.integers(2)]
    priors = [bmb.Prior("Normal", mu=0, sigma=spread)]
    if not is_plain:
        priors += [
            bmb.Prior("Normal", mu=0.5, sigma=spread),
            bmb.Prior("Normal", mu=bmb.Prior("Normal", mu=0, sigma=1), sigma=spread),
            bmb.Prior("StudentT", nu=bmb.Prior("Gamma", alpha=2, beta=0.1), sigma=spread),
        ]
    return priors[rng.integers(len(priors))]


def _right_side(rng, is_plain, most):
    terms = list(rng.choice(COMMON, rng.integers(most + 1), replace=False))
    terms += list(rng.choice(GROUPS, rng.integers(most), replace=False))
    terms += [] if is_plain or rng.random() < 0.6 else [rng.choice(SMOOTHS)]
    return " + ".join(["0" if "x" in terms and rng.random() < 0.3 else "1", *terms])


def random_model(seed, is_plain=False, kind=None, size=60):
    """A plain one has none of the user's own code. ``kind`` seeds its family and response alone."""
    rng, of_kind = np.random.default_rng(seed), np.random.default_rng([1, kind or seed])
    name, options = FAMILIES[of_kind.integers(len(FAMILIES))]
    options = {} if is_plain and "exceedance" in options else options
    recording = {} if "exceedance" in options else RECORDINGS[of_kind.integers(len(RECORDINGS))]
    responses = ["y"] + ["weighted(y, w)"] * ("exceedance" not in options)
    responses += ["censored(y, status)"] * (not recording and "exceedance" not in options)
    response = "y" if "classes" in recording else of_kind.choice(responses)

    rows = helpers.wide(size, seed)
    rows = rows.assign(x=rows["x"] - 2.5, y=10 * rows["y"], age=rng.uniform(2, 9, size))
    rows["w"] = rng.choice([0.5, 1, 2], size)
    is_inside = rows["y"].between(0, 10, "neither")
    rows["status"] = np.where(is_inside, rng.choice(["none", "left", "right"], size), "none")
    if "step" in recording:
        rows["y"] = rows["y"].round()
    if "classes" in recording:
        rows["y"] = np.array(list(CLASSES))[np.searchsorted([3, 7], rows["y"])]
    options = {"weights": "frequency", **options}
    family = xbx.family(name, bounds=(0, 10), correlated=False, **options, **recording)
    others = family.likelihood.params[1:]
    formulas = [f"{response} ~ {_right_side(rng, is_plain, 3)}"]
    formulas += [f"{p} ~ {_right_side(rng, is_plain, 2)}" for p in others if rng.random() < 0.2]
    link = None if name == "tobit" else str(rng.choice(["logit", "probit", "cloglog"]))
    is_centred, is_noncentred = (bool(x) for x in rng.random(2) < 0.75)
    arguments = {"link": link, "center_predictors": is_centred, "noncentered": is_noncentred}
    if not is_plain and " x" in formulas[0].split(" +") and rng.random() < 0.5:
        arguments["potentials"] = [("x", lambda x: -(x**4))]
    model = bmb.Model(bmb.Formula(*formulas), rows, family=family, **arguments)

    parameters = model.parameters if hasattr(model, "parameters") else model.components
    priors = {}
    for key, parameter in parameters.items():
        if not hasattr(parameter, "terms"):
            choices = [None, None, 0.4, bmb.Prior("Gamma", mu=1, sigma=0.7)]
            choices += [] if is_plain else [bmb.Prior("Exponential", lam=choices[-1])]
            priors[key] = choices[rng.integers(len(choices))]
            continue
        priors[key] = {t: _coefficient_prior(rng, is_plain) for t in parameter.common_terms}
        priors[key] |= {t: _group_prior(rng, is_plain) for t in parameter.group_specific_terms}
        priors[key] |= (
            {"Intercept": _coefficient_prior(rng, True)} if parameter.intercept_term else {}
        )
        priors[key] = {t: x for t, x in priors[key].items() if rng.random() < 0.4}
    model.set_priors({key: x for key, x in priors.items() if x})
    if len(formulas) == 1 and rng.random() < 0.3:
        terms = list(parameters["mu"].terms)
        model.set_alias({t: f"term{k}" for k, t in enumerate(terms) if "offset" not in t})
    return model


def summary(model):
    """The graph's variables with their dimensions, and its log-density without any Jacobian.

    A centred intercept goes by the name of the intercept, as it does in Bambi's own graphs.
    """
    with pytensor.config.change_flags(mode=INTERPRETED), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        model.build()
        graph, point = remove_value_transforms(model.backend.model), {}
        for rv in graph.free_RVs:
            shape = [len(graph.coords[dim]) for dim in graph.named_vars_to_dims.get(rv.name, ())]
            phase = zlib.crc32(rv.name.removesuffix("_centered").encode()) % 100
            point[rv.name] = 0.06 + 0.03 * np.cos(phase + np.arange(np.prod(shape, dtype=int)))
            point[rv.name] = point[rv.name].reshape(shape)
        logp = float(graph.compile_logp(mode=INTERPRETED)(point))
    dims = {n: list(graph.named_vars_to_dims.get(n, ())) for n in graph.named_vars}
    dims = {name: x for name, x in dims.items() if not name.endswith("_centered")}
    labels = {dim: list(map(str, x)) for dim, x in graph.coords.items()}
    return {
        "logp": logp,
        "form": zlib.crc32(repr([sorted(x.items()) for x in (dims, labels)]).encode()),
    }
