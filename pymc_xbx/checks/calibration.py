"""Checks of each row against its own predictive law: PIT, quantile residuals and the CRPS."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.adapter.door import open_fit, open_with_response
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read, read_with_rows
from pymc_xbx.design import blocks
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import AVERAGE, ROWS, Groups
from pymc_xbx.design.terms import SAMPLES
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.numerics.bounds import from_unit
from pymc_xbx.storage.migration import fit_of

_CRPS_BLOCK = 2**13
# The least numbers of points over which the effects of new groups are spread.
_PIT_POINTS, _CRPS_POINTS = 4000, 400
_REPLICATIONS = 500


def _by_row(values: NDArray, name: str) -> xr.DataArray:
    return xr.DataArray(values, {ROWS: np.arange(len(values))}, name=name)


def _loo_shares(log_likelihood: NDArray) -> tuple[NDArray, int]:
    """Each draw's share in each row's leave-one-out law, and how many rows that fails for."""
    labelled = xr.DataArray(_compat.untied(log_likelihood)[None], dims=(*SAMPLES, ROWS))
    log_weights, k = _compat.loo_weights(labelled)
    shares = special.softmax(log_weights.transpose(*SAMPLES, ROWS).to_numpy()[0], axis=0)
    return shares, int((k > 0.7).sum())


def _is_in_sample(design: Design, data: pd.DataFrame | None) -> bool:
    if data is None:
        return True
    names = list(dict.fromkeys([*design.predictors(), *design.response.columns]))
    data = new_data.as_pandas(data)
    new, old = (pd.MultiIndex.from_frame(x[names].astype(object)) for x in (data, design.data))
    return bool(new.isin(old).all())


def _warn_if_narrow(fitted: LawAtRows, data: pd.DataFrame | None) -> None:
    """A group's effects are fitted to its own rows, and so lie nearer to them than the truth."""
    design = fitted.spec
    if not isinstance(design, Design):  # then there is no telling which rows were fitted
        return
    if fitted.rows.with_groups is not True or groups.with_new_groups(design, fitted.rows):
        return
    count = sum(
        len(np.unique(t.factor.index(design.rows))) * t.product.width for t in design.groups
    )
    # The second limit is where that takes up a quarter of the band around the ECDF.
    limit = min(0.05, 1.4 / np.sqrt(design.rows.size))
    if count > limit * design.rows.size and _is_in_sample(design, data):
        _compat.warn(
            f"The {count} group effects were fitted to these same {design.rows.size} rows, so the "
            "PIT values and residuals are too narrow even if the model is true. Pass "
            'include_group_specific="average" for calibrated ones, or use loo_pit.',
            stacklevel=4,
        )


def _open(fit: Fit, data: pd.DataFrame | None, with_groups: Groups) -> tuple[LawAtRows, Observed]:
    """For the population, every group is taken as new."""
    design = fit.spec
    with_groups = groups.check_groups(design, with_groups)
    if with_groups is False or design.chosen(with_groups, False):
        raise ValueError(
            "With the group effects at zero, even a true model fails this check. Pass "
            'include_group_specific="average" to integrate them out.'
        )
    has_labels = data is None or design.grouping_columns <= set(new_data.as_pandas(data))
    fitted = fit.law_at(data, has_labels or with_groups)
    if averaged := design.chosen(with_groups, AVERAGE):
        groups.check_integrable(design, fitted.draws, averaged)
        fitted = replace(fitted, rows=groups.as_new(fitted.spec, fitted.rows, with_groups))
    return fitted, new_data.observed(fitted.spec, data)


def _tails(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    loo: bool,
    seed: Seed,
    upper: bool,
    with_groups: Groups = True,
) -> NDArray:
    """The randomised PIT and, if asked, one minus it without cancellation."""
    rng = np.random.default_rng(seed)
    spec = read_with_rows(model, data) if loo else read(model)
    fitted, observed = _open(fit_of(spec, fit, seed=rng), None if loo else data, with_groups)
    if loo and isinstance(fit, Estimate):
        raise ValueError("Leaving rows out needs posterior draws. Use pit, or the Bayesian fit.")
    if not loo:
        _warn_if_narrow(fitted, data)
    fitted = fitted.row_by_row(_PIT_POINTS)
    family, tops = fitted.spec.family, observed.y
    has_mass = np.isin(observed.y, family.ends) | observed.is_censored | bool(family.recording)
    if observed.cells is not None and family.bounds is not None:
        ends = from_unit(np.minimum(observed.cells[:, 1], 1), family.bounds)
        tops = np.where(observed.is_censored, ends, tops)
    chance = rng.random(fitted.rows.size) * has_mass
    tails, unreliable = np.empty((1 + upper, fitted.rows.size)), 0
    for piece, law in fitted.by_rows("PIT"):
        y, shares = tops[piece], np.full((1, 1), 1 / fitted.draws.size)
        if loo:
            shares, count = _loo_shares(observed.log_likelihood(law, piece))
            unreliable += count
        log_mass = observed.take(piece).logpdf(law)
        moved = chance[piece] * np.exp(np.where(chance[piece] > 0, log_mass, -np.inf))
        own = [law.cdf(y) - moved, *([law.sf(y) + moved] if upper else [])]
        tails[:, piece] = [(shares * tail).sum(axis=0) for tail in own]
    if unreliable:
        _compat.warn(
            f"{unreliable} row(s) have a Pareto k above 0.7, so their leave-one-out values are "
            "unreliable. pymc_xbx.loo(model, idata).pareto_k shows which.",
            stacklevel=3,
        )
    return tails.clip(0, 1)


def pit(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: Groups = True,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """Each response's probability integral transform under its posterior predictive law.

    A response on a bound gets a uniform draw from within that bound's mass, and a recorded or
    censored one from within its own, so that the values are uniform under a true model.
    `data` gives held-out rows with their responses.

    For the fitted rows of small groups they are too narrow. `include_group_specific="average"`
    sets each row against the population's law instead, as is always done for a new group. The
    values are then uniform, but alike within a group.
    """
    tails = _tails(model, idata, data, False, random_seed, False, include_group_specific)
    return _by_row(tails[0], "pit")


def loo_pit(
    model: Model, idata: AnyFit, *, data: pd.DataFrame | None = None, random_seed: Seed = 0
) -> xr.DataArray:
    """`pit` with each row left out of the fit, by Pareto-smoothed importance sampling.

    `data` is as for `loo`.
    """
    return _by_row(_tails(model, idata, data, True, random_seed, upper=False)[0], "loo_pit")


def quantile_residuals(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: Groups = True,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """The normal quantiles of `pit`, which are standard normal under a true model."""
    lower, upper = _tails(model, idata, data, False, random_seed, True, include_group_specific)
    return _by_row(np.where(lower < 0.5, special.ndtri(lower), -special.ndtri(upper)), "residual")


def dependent_pits(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    include_group_specific: Groups = True,
    random_seed: Seed = 0,
) -> NDArray | None:
    """PIT values of replicated data, by data set and row, if rows share effects that are unknown.

    Each is a replicate's rank among those of its row, so they depend on each other as real ones do.
    """
    rng, design = np.random.default_rng(random_seed), read(model)
    if not design.groups:
        return None
    fitted = _open(open_fit(model, fit, seed=rng), data, include_group_specific)[0]
    factors = (term.factor for term in groups.with_new_groups(fitted.spec, fitted.rows))
    if all(len(np.unique(x.keys(fitted.rows))) == fitted.rows.size for x in factors):
        return None
    index = np.linspace(0, fitted.draws.size - 1, _REPLICATIONS).astype(int)
    draws = replace(fitted.draws.take(index), keys=rng.integers(2**62, size=_REPLICATIONS))
    (pits,) = blocks.allocate(1, (_REPLICATIONS, fitted.rows.size), "Pass fewer rows as data=.")
    for piece, law in replace(fitted, draws=draws).by_rows("replicates"):
        y = law.rvs(random_state=rng)
        ranks = np.lexsort((rng.random(y.shape), y), axis=0).argsort(axis=0)
        pits[:, piece] = (ranks + rng.random(y.shape)) / _REPLICATIONS
    return pits


def responses_and_scores(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> tuple[NDArray, NDArray]:
    fitted, y = open_with_response(model, fit, data, draws, random_seed)
    laws = fitted.row_by_row(_CRPS_POINTS).by_rows("crps", _CRPS_BLOCK)
    return y, np.concatenate([law._mixture_crps(y[piece]) for piece, law in laws])


def crps(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    draws: int | None = 200,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """Each row's continuous ranked probability score under its posterior predictive law.

    It is in the units of the response, and lower is better. `data` gives held-out rows with their
    responses. The posterior is thinned evenly to about `draws`, or used whole if that is None.
    For classes it is the ranked probability score, in which neighbouring classes are 1 apart.
    A row of a new group is scored under the population's law, so the seed has no effect.
    """
    return _by_row(responses_and_scores(model, idata, data, draws, random_seed)[1], "crps")
