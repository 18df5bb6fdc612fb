"""One gradient of the log-posterior, against plain beta regression and the paper's rule.

python -m benchmarks.gradient [mixtures]
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from benchmarks.common import interleave, quiet, show, squeezed_beta
from pymc_xbx.adapter import samplers
from pymc_xbx.adapter.backend import graph_of
from tests import data
from tests.mixtures import cases as simulated


def gradient_at_mode(model: pm.Model, point: dict | None = None) -> Callable:
    """The very function that PyMC's NUTS calls, bound to the posterior mode."""
    point = point or pm.find_MAP(model=model, progressbar=False)
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    x = np.concatenate([np.ravel(point[v.name]) for v in model.continuous_value_vars])
    return functools.partial(function._pytensor_function, x)


def built(model: bmb.Model) -> pm.Model:
    model.build()
    return model.backend.model


def twenty_nodes(model: bmb.Model) -> pm.Model:
    """The same model with the paper's rule as a PyTensor graph, its rows split by hand."""
    nodes, weights = np.polynomial.laguerre.laggauss(20)

    def likelihood(mu: Any, phi: Any, nu: Any, observed: Any) -> Any:
        a, b, u = (mu * phi)[:, None], ((1 - mu) * phi)[:, None], nu * nodes
        low, high = np.flatnonzero(observed == 0), np.flatnonzero(observed == 1)
        rest = np.flatnonzero((observed > 0) & (observed < 1))
        z, edge = (observed[rest, None] + u) / (1 + 2 * u), u / (1 + 2 * u)
        inside = (a[rest] - 1) * pt.log(z) + (b[rest] - 1) * pt.log1p(-z) - pt.log1p(2 * u)
        norm = pt.gammaln(a[rest] + b[rest]) - pt.gammaln(a[rest]) - pt.gammaln(b[rest])
        total = pt.logsumexp(inside + np.log(weights), axis=1).sum() + norm.sum()
        total += pt.log(pt.betainc(a[low], b[low], edge) @ weights).sum()
        total += pt.log(pt.betainc(b[high], a[high], edge) @ weights).sum()
        return pm.Potential("rule", total)

    with built(model) as graph:
        observed = graph.rvs_to_values[graph.observed_RVs.pop()].data
        likelihood(graph["mu"], graph["phi"], graph["nu"], observed)
    return graph


def mixtures() -> None:
    """Each at its own best mode. With ``id`` as a number, hardly any two rows are alike."""
    rows = []
    two, three = (simulated.simulate(p, 1000) for p in (simulated.TWO, simulated.THREE))
    builders = {
        "EQ-5D by arm": functools.partial(data.model, "pbs_eq5d", ["utility ~ C(trt)"]),
        "EQ-5D with id": functools.partial(data.model, "pbs_eq5d", ["utility ~ C(trt) + id"]),
        "loss aversion": functools.partial(data.model, "loss_aversion"),
        "401(k)": functools.partial(data.model, "401k"),
        "simulated from two": functools.partial(simulated.make, two),
        "simulated from three": functools.partial(simulated.make, three),
        "recorded": functools.partial(simulated.make, two.round({"y": 2}), step=0.01),
    }
    for name, build in builders.items():
        calls = {}
        for count in (1, 2, 3):
            target = samplers.target_of(graph_of(build(components=count)))
            calls[count] = functools.partial(target.density, target.starts.modes[0].place)
        t = interleave(calls)
        rows.append(
            {
                "model": name,
                "µs": 1e6 * t[1],
                "two": t[2] / t[1],
                "three": t[3] / t[1],
            }
        )
    show("One gradient of a mixture, against one component", rows)


def main() -> None:
    rows = []
    for name in ("loss_aversion", "alcohol_use", "pew_therm", "401k"):
        model = data.model(name)
        mode = pm.find_MAP(model=built(model), progressbar=False)
        calls = {
            "xbx": gradient_at_mode(model.backend.model, mode),
            "beta": gradient_at_mode(built(squeezed_beta(model))),
        }
        if name == "loss_aversion":
            calls["nodes"] = gradient_at_mode(twenty_nodes(data.model(name)), mode)
            np.testing.assert_allclose(calls["nodes"]()[0], calls["xbx"]()[0], atol=0.01)
        t = interleave(calls)
        rows.append(
            {
                "model": name,
                "xbx, µs": 1e6 * t["xbx"],
                "beta, µs": 1e6 * t["beta"],
                "xbx / beta": t["xbx"] / t["beta"],
                "20 nodes / xbx": t.get("nodes", np.nan) / t["xbx"],
            }
        )
    show("One gradient of the log-posterior", rows)


if __name__ == "__main__":
    quiet()
    mixtures() if sys.argv[1:] == ["mixtures"] else main()
