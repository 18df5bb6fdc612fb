"""The differences between the two supported stacks, PyMC 5 and 6. Bambi's are in `adapter`."""

import dataclasses
import os
import re
import sys
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import arviz as az
import numpy as np
import xarray as xr

Seed: TypeAlias = int | np.random.Generator | None


def release(package: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version(package))[:2])


def check_bambi() -> None:
    """Refuse a Bambi whose hooks the families have not been written for."""
    if not (0, 17) <= release("bambi") < (0, 22):
        raise ImportError(
            f"pymc-xbx supports Bambi 0.17 to 0.21, but Bambi {version('bambi')} is installed. "
            'Run pip install "bambi>=0.17,<0.22", or look for a newer pymc-xbx.'
        )


check_bambi()
_PYTENSOR_3 = release("pytensor") >= (3, 0)
ARVIZ_1 = release("arviz") >= (1, 0)
_SCALES = {"log": 1, "negative_log": -1, "deviance": -2}  # of ArviZ's scores
if TYPE_CHECKING or ARVIZ_1:
    InferenceData: TypeAlias = xr.DataTree
else:
    InferenceData = az.InferenceData


def warn(message: str, stacklevel: int = 2, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. Before Python 3.12 that needs the right ``stacklevel``."""
    if sys.version_info >= (3, 12):
        packages = (str(Path(sys.modules[n].__path__[0])) + os.sep for n in ("pymc_xbx", "bambi"))
        warnings.warn(message, category, skip_file_prefixes=tuple(packages))
    else:
        warnings.warn(message, category, stacklevel=stacklevel + 1)


def draw(op: Any, *params: Any, size: Any, rng: Any) -> tuple[Any, Any]:
    """The next generator and the draws of a PyTensor random op."""
    if _PYTENSOR_3:
        return op(*params, size=size, rng=rng, return_next_rng=True)
    return tuple(op(*params, size=size, rng=rng).owner.outputs)


def group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of a fit, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    is_fit = not ARVIZ_1 and isinstance(idata, az.InferenceData)
    return idata[name] if is_fit and name in idata.groups() else None


def group_names(fit: InferenceData) -> list[str]:
    return list(fit.children if isinstance(fit, xr.DataTree) else fit.groups())


def make_fit(**groups: xr.Dataset) -> Any:
    """A fit that holds these groups, and shares their arrays."""
    copies = {name: dataset.copy() for name, dataset in groups.items()}
    return xr.DataTree.from_dict(copies) if ARVIZ_1 else az.InferenceData(**copies)


def posterior(fit: object) -> xr.Dataset | None:
    """The posterior of a fit, or that group itself if it was taken out."""
    found = group(fit, "posterior")
    if found is None and isinstance(fit, xr.DataTree) and fit.name == "posterior":
        return fit.to_dataset()
    return fit if isinstance(fit, xr.Dataset) else found


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        idata.add_groups({name: dataset})


def relative_efficiency(posterior: xr.Dataset) -> float:
    """The mean effective sample size for each draw, as ``az.loo`` finds it."""
    if posterior.sizes["chain"] == 1:
        return 1.0
    sizes = np.hstack([x.values.ravel() for x in az.ess(posterior, method="mean").values()])
    return float(np.nanmean(sizes)) / (posterior.sizes["chain"] * posterior.sizes["draw"])


def untied(log_likelihood: np.ndarray) -> np.ndarray:
    """ArviZ fits no tail to a row that is the same in every draw, as one of weight zero is.

    An even spread of this size has a bounded tail too, and moves the row's score by under 1e-14.
    """
    is_constant = np.ptp(log_likelihood, axis=0) < 1e-10
    return log_likelihood + np.outer(np.linspace(-1e-7, 1e-7, len(log_likelihood)), is_constant)


def pointwise_score(fit: InferenceData, efficiency: float, options: dict[str, Any]) -> Any:
    """What ``az.compare`` would compute of one fit, given its options, without any weights."""
    if ARVIZ_1:
        return dataclasses.replace(az.loo(fit, pointwise=True, reff=efficiency), log_weights=None)
    if (options.get("ic") or az.rcParams["stats.information_criterion"]).lower() == "waic":
        return az.waic(fit, pointwise=True, scale=options.get("scale"))
    return az.loo(fit, pointwise=True, reff=efficiency, scale=options.get("scale"))


def _score_names(score: Any) -> tuple[str, str, str]:
    """Those of its total, its penalty and its pointwise values."""
    if ARVIZ_1:
        return "elpd", "p", "elpd_i"
    return score.index[0], score.index[2], score.index[0].removeprefix("elpd_") + "_i"


def _error_of_sum(totals: np.ndarray, counts: np.ndarray | None, ddof: int = 0) -> float:
    """Each of the totals is over so many equal values."""
    counts = np.ones(len(totals)) if counts is None else counts
    squares = counts @ (totals / np.maximum(counts, 1) - totals.sum() / counts.sum()) ** 2
    return float(np.sqrt(squares * counts.sum() / (counts.sum() - ddof)))


def joined_scores(
    parts: list,
    dim: str,
    labels: tuple[str, Any] | None,
    counted: tuple[np.ndarray, np.ndarray] | None,
) -> Any:
    """One pointwise result for all the rows of several, with another name and labels if given.

    If the rows are ``counted``, that gives their counts and their log predictive densities.
    """
    total, penalty, pointwise = _score_names(parts[0])
    found: dict = {n: sum(getattr(x, n) for x in parts) for n in (total, penalty, "n_data_points")}
    found["warning"] = any(part.warning for part in parts)
    for name in (pointwise, "pareto_k"):
        if hasattr(parts[0], name):
            found[name] = xr.concat([getattr(part, name).drop_vars(dim) for part in parts], dim)
            if labels is not None:
                found[name] = found[name].rename({dim: labels[0]}).assign_coords(dict([labels]))
    first = getattr(parts[0], pointwise)  # versions of ArviZ differ in the variance's divisor
    ddof = int(not np.isclose(parts[0].se ** 2, first.size * first.var(), rtol=1e-10, atol=0))
    counts = None
    if counted is not None:
        (counts, densities), scale = counted, _SCALES[parts[0].scale]
        found[pointwise] = found[pointwise] * counts
        found[total], found["n_data_points"] = float(found[pointwise].sum()), int(counts.sum())
        found[penalty] = float(counts @ densities - found[total] / scale)
    found["se"] = _error_of_sum(found[pointwise].to_numpy(), counts, ddof)
    if ARVIZ_1:
        return dataclasses.replace(parts[0], **found)
    fields = dict(parts[0].items()) | found
    return type(parts[0])(data=list(fields.values()), index=list(fields))


if TYPE_CHECKING or ARVIZ_1:
    from arviz_stats import utils as _scores

    KFoldScore: Any = getattr(_scores, "ELPDDataLOOKFold", _scores.ELPDData)
else:

    class KFoldScore(az.ELPDData):
        """ArviZ 0 compares only what is called loo. This adds the names of ArviZ 1."""

        elpd = property(lambda self: self["elpd_loo"])
        elpd_i = property(lambda self: self["loo_i"])


def kfold_fields(
    pointwise: xr.DataArray, counts: np.ndarray | None, draws: int, folds: int, warning: bool
) -> dict[str, Any]:
    """The arguments of a `KFoldScore`. Its penalty is unknown, as there is no fit to all rows."""
    values = pointwise.to_numpy()
    with np.errstate(invalid="ignore"):
        total, error = float(values.sum()), _error_of_sum(values, counts)
    size = values.size if counts is None else int(counts.sum())
    common = {"n_samples": draws, "n_data_points": size, "warning": warning, "scale": "log"}
    if not ARVIZ_1:
        fields = {"elpd_loo": total, "se": error, "p_loo": np.nan} | common | {"loo_i": pointwise}
        return {"data": list(fields.values()), "index": list(fields)}
    kind = {"kind": "loo_kfold"} if KFoldScore is _scores.ELPDData else {}  # in its first releases
    estimates = {"elpd": total, "se": error, "p": np.nan, "good_k": None, "elpd_i": pointwise}
    return estimates | common | kind | {"n_folds": folds}


def _with_field(score: Any, name: str, value: xr.DataArray) -> Any:
    if not ARVIZ_1:
        fields = dict(score.items()) | {name: value}
        return az.ELPDData(data=list(fields.values()), index=list(fields))
    kind = KFoldScore if isinstance(score, KFoldScore) else type(score)
    fields = {field.name: getattr(score, field.name) for field in dataclasses.fields(kind)}
    return kind(**fields | {name: value})


def for_each_person(score: Any, people: np.ndarray) -> Any:
    """The result for rows with counts, as that for their people, given each person's row."""
    name = _score_names(score)[2]
    totals = getattr(score, name)
    each = totals.to_numpy()[people] / np.bincount(people)[people]
    score = _with_field(score, name, xr.DataArray(each, dims=totals.dims, name=totals.name))
    shapes = getattr(score, "pareto_k", None)
    return score if shapes is None else _with_field(score, "pareto_k", shapes[people])


def _against_the_best(scores: dict[str, Any]) -> dict[str, Any]:
    """Each row's scores, less that of its best model, and held where exp() is not yet zero."""
    first = next(iter(scores.values()))
    name, scale = _score_names(first)[2], _SCALES[first.scale]
    logs = {key: getattr(score, name) / scale for key, score in scores.items()}
    best = np.max(list(logs.values()), axis=0)
    return {
        key: _with_field(score, name, scale * np.maximum(logs[key] - best, -300))
        for key, score in scores.items()
    }


def compare(scores: dict[str, Any], **options: Any) -> Any:
    """``az.compare`` with no rounding: ArviZ 1 would show an elpd of -4349 as -4300.

    Its stacking takes exp() of each score, which is zero or infinite for a large group. The weights
    depend only on the differences between the models, and so are found from those.
    """
    options = ({"round_to": "none"} if ARVIZ_1 else {}) | options
    if (options.get("method") or az.rcParams["stats.ic_compare_method"]).lower() != "stacking":
        return az.compare(scores, **options)
    table = az.compare(scores, **options | {"method": "pseudo-BMA"})
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # those just given
        table["weight"] = az.compare(_against_the_best(scores), **options)["weight"]
    return table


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
