"""K-fold cross-validation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData, Seed
from pymc_xbx.adapter import fit_options
from pymc_xbx.adapter.fit_options import Options
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import design_of
from pymc_xbx.adapter.recipe import Recipe, sample
from pymc_xbx.checks.cross_validated import KFold, Scored, Scores
from pymc_xbx.design.draws import SAMPLES, Draws
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import Rows
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.inputs import groups as group_effects
from pymc_xbx.inputs import new_data, responses
from pymc_xbx.latent.held_out import HeldOut
from pymc_xbx.ml.fit import ConvergenceWarning, fit_ml
from pymc_xbx.ml.result import MLFit
from pymc_xbx.refits import workers
from pymc_xbx.refits.folds import Folds, check_levels, divide
from pymc_xbx.refits.forecasts import means_and_crps
from pymc_xbx.refits.scores import log_scores
from pymc_xbx.storage.migration import fit_of

_WORST_RHAT, _MOST_DIVERGENT = 1.05, 0.01
_DRAWS_OF_EFFECTS, _MOST_EFFECTS = (256, 4096), 2**23  # the least and the most draws; in all draws


@dataclass(frozen=True)
class _Fold:
    label: object
    recipe: Recipe
    data: pd.DataFrame
    is_held_out: NDArray
    units: NDArray  # of the held-out rows
    is_by_row: bool  # whether the units are rows, and not groups
    is_by_person: bool  # whether each that a row counts is scored alone, and not with a group
    method: str
    options: Options

    def opened(self) -> tuple[Model, Design, Rows]:
        """The model of the training rows, and the held-out rows as it sees them."""
        training = self.data[~self.is_held_out]
        with workers.held_back():  # the user has seen what there is to say of this model
            model = self.recipe.model(training)
        design = design_of(model)
        rows = new_data.rows_of(design, new_data.new_frame(design, self.data[self.is_held_out]))
        group_effects.check_priors_of_new(design, rows)
        return model, design, rows


class _Outcome(NamedTuple):
    report: dict[str, Any]  # its line in the table of folds
    elpd: NDArray | float = np.nan
    mean: NDArray | float = np.nan
    crps: NDArray | float = np.nan
    draws: int = 1


def _worst_rhat(design: Design, posterior: xr.Dataset) -> float:
    """Of all but the groups' own effects, among thousands of which some are high by chance."""
    names = set(design.variables).difference(term.label for term in design.groups)
    names |= {name for term in design.groups for name in term.prior.variables.values()}
    arrays = [posterior[name].transpose(*SAMPLES, ...).to_numpy() for name in sorted(names)]
    draws = np.concatenate([x.reshape(*x.shape[:2], -1) for x in arrays], axis=2)
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])
    return float(az.rhat(xr.Dataset({"x": ((*SAMPLES, "element"), draws)}))["x"].max(skipna=False))


def _sampled(
    model: Model, design: Design, options: Options
) -> tuple[InferenceData, dict[str, Any]]:
    fit = sample(model, options)
    posterior, statistics = _compat.posterior(fit), _compat.group(fit, "sample_stats")
    assert posterior is not None
    if statistics is None:  # as from Laplace's approximation
        return fit, {"converged": True, "status": "converged"}
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (options["chains"], options["draws"]):
        raise KeyboardInterrupt  # a sampler answers Ctrl-C with the draws so far
    rhat, diverging = _worst_rhat(design, posterior), statistics.get("diverging", np.zeros(1))
    faults = [f"R-hat {rhat:.2f}"] * (not rhat <= _WORST_RHAT)
    faults += [f"{int(diverging.sum())} divergences"] * bool(diverging.mean() > _MOST_DIVERGENT)
    report = {"converged": not faults, "status": ", ".join(faults) or "converged"}
    return fit, report | {"r_hat": rhat, "divergences": int(diverging.sum())}


def _maximised(model: Model, options: Options) -> tuple[AnyFit | None, dict[str, Any]]:
    with workers.held_back() as caught:
        fit = fit_ml(model, **options)
    is_sound = fit.status in ("converged", "boundary")
    for notice in caught:  # the table of folds tells of a boundary, and the result of a failure
        if notice.category is not ConvergenceWarning or fit.status == "converged":
            _compat.warn(str(notice.message), category=notice.category)
    report = {"converged": is_sound, "status": fit.status}
    return None if fit.status == "not converged" else fit, report


def _blamed(fold: _Fold, error: ValueError) -> ValueError:
    return ValueError(f"With fold {fold.label!r} held out: {error}")


def _lack_their_mass(design: Design, fit: MLFit, held_out: Observed) -> NDArray:
    """Which rows are on a bound whose mass has run to zero, as no fitted row is on it.

    The search stops somewhere on the way, and the mass that is left then means nothing.
    """
    family, fitted, traits = design.family, design.observed, design.family.traits
    if traits.exceedance is None:
        can_vanish = bool(traits.cutpoints or traits.masses)
    else:
        can_vanish = fit.params.get(design.parameters[traits.exceedance].label) == 0
    seen = fitted.y[fitted.counted & ~fitted.is_censored]
    empty = [end for end in family.bounds or () if end not in seen]
    is_on_empty = np.isin(held_out.y, empty) & held_out.counted & ~held_out.is_censored
    return is_on_empty & (can_vanish and family.needs_masses)


def _joint_draws(fit: Fit, rows: Rows) -> Draws:
    """An estimate integrates over fitted effects a row at a time, which cannot serve all cases.

    Rows that are scored together share those effects, and a new time follows them.
    """
    spec, levels = fit.spec, sum(term.factor.size for term in fit.spec.groups)
    has_neighbours = fit.draws.uncertainty and any(term.dependence for term in spec.groups)
    is_uncertain = has_neighbours or spec.uncertain(fit.draws, rows)
    if not (is_uncertain and isinstance(fit.estimate, MLFit)):
        return fit.draws
    count = 2 ** int(np.log2(np.clip(_MOST_EFFECTS // levels, *_DRAWS_OF_EFFECTS)))
    return fit.points(fit.estimate._with_drawn_effects(count))


def _score(fold: _Fold) -> _Outcome:
    model, design, rows = fold.opened()
    try:
        if fold.method == "ml":
            fit, report = _maximised(model, fold.options)
        else:
            fit, report = _sampled(model, design, fold.options)
    except ValueError as error:
        raise _blamed(fold, error) from error
    if fit is None:
        return _Outcome(report)
    checked = fit_of(design, fit)
    fitted = LawAtRows(design.guarded(), checked.draws, rows, progressbar=False)
    observed = new_data.observed(design, fold.data[fold.is_held_out])
    units = np.unique(fold.units, return_inverse=True)[1]
    held = HeldOut(fitted.spec, rows, observed.singly if fold.is_by_person else observed, units)
    is_plain = fold.is_by_row and not design.is_in_new_group(rows).any()
    joint = fitted.draws if is_plain else _joint_draws(checked, rows)
    elpd, is_rough = log_scores(held, fitted.draws if fold.is_by_row else joint, joint)
    if fold.is_by_person:
        elpd *= observed.frequencies
    if isinstance(fit, MLFit) and fit.status == "boundary":
        elpd[np.unique(units[_lack_their_mass(design, fit, observed)])] = -np.inf
    if is_rough.any():
        _compat.warn(
            f"The scores of {is_rough.sum()} of the fold's rows or groups rest on few of the "
            "draws, and may be off by over 0.25. Take more draws or more folds."
        )
    return _Outcome(report, elpd, *means_and_crps(fitted, observed, joint), fitted.draws.size)


def _fit_options(design: Design, method: str, options: Options, n_jobs: int | None) -> Options:
    if method == "ml":
        allowed = ["max_iter", "nodes", "reml"]
        if unknown := [name for name in options if name not in allowed]:
            raise TypeError(f'kfold with method="ml" takes the options {allowed}, not {unknown}.')
        return options
    if method != "sample":
        raise ValueError(f'method must be "sample" or "ml", not {method!r}.')
    if str(options.get("inference_method")).lower() == "vi":
        raise ValueError('kfold needs draws, which inference_method="vi" does not give.')
    # The number of chains must not follow the cores, which depend on n_jobs.
    chains = fit_options.chains({"chains": options.get("chains"), "cores": None}, design)
    cores = min(chains, workers.cores_for_each(n_jobs))
    # A score is a mean, and needs fewer draws than an interval. But R-hat needs them where chains
    # mix slowly.
    draws = 1000 if design.groups or design.family.components > 1 else 500
    defaults = {"draws": draws, "cores": cores, "compute_convergence_checks": False}
    return defaults | options | {"chains": chains, "progressbar": False}


def _by_row(division: Folds, means: NDArray, crps: NDArray) -> dict[str, NDArray]:
    """A row that was split has the averages over its people, and the fold with most of them."""
    if division.counts is None:
        return {"fold": division.codes, "mean": means, "crps": crps}
    weights, rows = np.maximum(division.counts, 1), division.rows
    largest = pd.Series(weights).groupby(rows).idxmax().to_numpy()
    shares = weights / np.bincount(rows, weights)[rows]
    averages = {"mean": np.bincount(rows, shares * means), "crps": np.bincount(rows, shares * crps)}
    return {"fold": division.codes[largest]} | averages


def kfold(
    model: Model,
    folds: int | str | ArrayLike = 10,
    groups: str | None = None,
    method: str = "sample",
    *,
    random_seed: Seed = 0,
    n_jobs: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> KFold:
    """Score each row or group by a fit to the other folds.

    Each fold's scaling, splines and default priors come from its training rows alone.

    Parameters
    ----------
    model : bambi.Model
        A model of one of this package's families, or of Bambi's `"beta"` or `"gaussian"`.
    folds : int, str or array_like
        The number of random folds. Or your own: a column's name, or a label for each row.
    groups : str, optional
        A column whose groups are held out whole. Each gets one score, as a new group with its
        effects integrated out. The default scores each row by itself.
    method : {"sample", "ml"}
        Fit by `model.fit`, or by `fit_ml`, whose estimates are then taken as known.
    random_seed : int, optional
        The seed of the folds and of the samplers. With the default, models of the same rows get
        the same folds.
    n_jobs : int, optional
        The number of folds to fit at a time, as in joblib. It does not change the result.
    progressbar : bool
        Show a progress bar.
    **options
        Passed to `model.fit`, as `draws` or `chains`, or to `fit_ml`, as `nodes` or `max_iter`.
        By default a chain has 500 draws, or 1,000 with group effects or a mixture.

    Returns
    -------
    ELPDData
        ArviZ's pointwise result, which `compare` takes. It has `elpd`, `se`, and `elpd_i` for each
        row or group. Its table `rows` has each row's `fold`, and its held-out `mean` and `crps`.
        Its table `folds` says whether each fit `converged`.
    """
    design = design_of(model)
    responses.check_present(design)
    options = _fit_options(design, method, options, n_jobs)
    rng = np.random.default_rng(random_seed)
    division = divide(design, folds, groups, rng)
    check_levels(design, division)
    with workers.held_back():
        recipe = Recipe.of(model)
    data, tasks = design.data[recipe.columns].iloc[division.rows], []
    if division.counts is not None:
        data = data.assign(**{str(design.response.column("weights")): division.counts})
    scored = Scored.of(design, groups, division.units)
    scoring = groups is None, scored.counts is not None
    for k, label in enumerate(division.labels):
        is_held_out = division.codes == k
        seed = {} if method == "ml" else {"random_seed": int(rng.integers(2**31))}
        units = division.units[division.rows[is_held_out]]
        tasks.append(
            _Fold(label, recipe, data, is_held_out, units, *scoring, method, options | seed)
        )
    for fold in tasks:  # so that no refusal comes after an hour of sampling
        try:
            with workers.held_back():
                fold.opened()
        except ValueError as error:
            raise _blamed(fold, error) from error
    outcomes = workers.run(_score, tasks, len(tasks), "folds", n_jobs, progressbar)

    elpd, (means, crps) = np.zeros(division.units.max() + 1), np.empty((2, len(data)))
    lines = []
    for fold, outcome in zip(tasks, outcomes, strict=True):
        elpd[np.unique(fold.units)] += outcome.elpd
        means[fold.is_held_out], crps[fold.is_held_out] = outcome.mean, outcome.crps
        line = {"fold": fold.label, "rows": len(fold.units), "elpd": float(np.sum(outcome.elpd))}
        lines.append(line | outcome.report)
    result = KFold(
        Scores(
            scored,
            method,
            elpd,
            division.groups[1].tolist() if division.groups else [*range(len(design.data))],
            design.data.index.tolist(),
            _by_row(division, means, crps),
            {name: [line[name] for line in lines] for name in lines[0]},
            max(outcome.draws for outcome in outcomes),
        )
    )
    if result.trouble:
        _compat.warn(result.trouble, category=ConvergenceWarning)
    return result
