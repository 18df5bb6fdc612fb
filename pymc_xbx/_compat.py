"""Every difference between the two supported stacks: PyMC 5 with Bambi 0.17, and PyMC 6."""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr


def _release(package: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version(package))[:2])


def check_bambi() -> None:
    """Refuse a Bambi whose hooks the families have not been written for."""
    if not (0, 17) <= _release("bambi") < (0, 22):
        raise ImportError(
            f"pymc-xbx supports Bambi 0.17 to 0.21, but Bambi {version('bambi')} is installed. "
            'Run pip install "bambi>=0.17,<0.22", or look for a newer pymc-xbx.'
        )


check_bambi()
_PYTENSOR_3 = _release("pytensor") >= (3, 0)
ARVIZ_1 = _release("arviz") >= (1, 0)


def draw(op: Any, *params: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """The next generator and the draws of a PyTensor random op."""
    if _PYTENSOR_3:
        return op(*params, size=size, rng=rng, return_next_rng=True)
    return tuple(op(*params, size=size, rng=rng).owner.outputs)


def components(model: Any) -> dict[str, Any]:
    """A Bambi model's parameters, by name."""
    return model.parameters if hasattr(model, "parameters") else model.components


def response_term(model: Any) -> Any:
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of a fit, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    is_fit = not ARVIZ_1 and isinstance(idata, az.InferenceData)
    return idata[name] if is_fit and name in idata.groups() else None


def make_fit(**groups: xr.Dataset) -> Any:
    """A fit that holds these groups, and shares their arrays."""
    copies = {name: dataset.copy() for name, dataset in groups.items()}
    return xr.DataTree.from_dict(copies) if ARVIZ_1 else az.InferenceData(**copies)


def predict_parameters(model: Any, posterior: xr.Dataset, **options: Any) -> xr.Dataset:
    """The posterior with each row's parameters added, by Bambi's own ``predict``."""
    fit = make_fit(posterior=posterior)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'sample_new_groups' is deprecated", FutureWarning)
        model.predict(fit, kind="response_params", **options)
    return group(fit, "posterior")  # type: ignore[return-value]


@contextlib.contextmanager
def working_laplace() -> Iterator[None]:
    """Bambi 0.17's Laplace method omits an argument that PyMC 5.28 requires, for any family."""
    record = pm.backends.NDArray.record
    needed = _release("bambi") < (0, 18) and "in_warmup" in inspect.signature(record).parameters
    if needed:
        pm.backends.NDArray.record = functools.partialmethod(record, in_warmup=False)
    try:
        yield
    finally:
        pm.backends.NDArray.record = record


def compare(fits: dict[str, Any], **options: Any) -> Any:
    """``az.compare`` with no rounding: ArviZ 1 would show an elpd of -4349 as -4300."""
    return az.compare(fits, **({"round_to": "none"} if ARVIZ_1 else {}) | options)


def default_probability() -> float:
    """ArviZ's default probability for a credible interval."""
    return float(az.rcParams["stats.ci_prob"])


def hdi(draws: xr.DataArray, prob: float) -> tuple[xr.DataArray, xr.DataArray]:
    """The ends of the highest density interval over chain and draw."""
    if ARVIZ_1:
        ends = az.hdi(draws, prob=prob)
        return tuple(ends.isel(ci_bound=i, drop=True) for i in (0, 1))  # type: ignore[return-value]
    ends = az.hdi(draws.to_dataset(name="x"), hdi_prob=prob)["x"]
    return ends.isel(hdi=0, drop=True), ends.isel(hdi=1, drop=True)


def loo_weights(log_likelihood: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Pareto-smoothed log-weights for leaving out each row, and their Pareto k."""
    if ARVIZ_1:
        return log_likelihood.azstats.psislw(dim=["chain", "draw"], r_eff=1.0)
    weights, k = az.psislw(-log_likelihood.stack(__sample__=("chain", "draw")))
    return weights.unstack("__sample__"), k
