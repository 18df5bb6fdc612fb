"""Checks of each row against its own predictive law: PIT, quantile residuals and the CRPS."""

from dataclasses import dataclass, replace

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
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.model import Spec
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import AVERAGE, ROWS, Groups
from pymc_xbx.fitted.estimate import AnyFit, Estimate
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.inputs import groups, new_data
from pymc_xbx.numerics.bounds import from_unit
from pymc_xbx.storage.migration import fit_of

_CRPS_BLOCK = 2**17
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


def _calibrated_groups(spec: Spec, data: pd.DataFrame | None) -> Groups:
    """Effects that were fitted to the same rows lie nearer to them than the truth does.

    So a factor keeps its own only if its groups are too few for that to show.
    """
    own = groups.labelled_factors(spec, new_data.frame_of(spec, data).columns)
    # The second limit is where the narrowing takes up a quarter of the band around the ECDF.
    room, kept = min(0.05 * spec.sample_size, 1.4 * np.sqrt(spec.sample_size)), []
    for grouping in sorted(spec.groupings, key=lambda grouping: grouping.factor.size):
        room -= grouping.factor.size * sum(term.product.width for term in grouping.terms)
        if room >= 0 and grouping.factor.name in own:
            kept.append(grouping.factor.name)
    return groups.own_or_averaged(spec, kept)


def _open(fit: Fit, data: pd.DataFrame | None, asked: Groups | None) -> tuple[LawAtRows, Observed]:
    """For the population, every group is taken as new."""
    design = fit.spec
    is_default = asked is None
    with_groups = (
        _calibrated_groups(design, data) if is_default else groups.check_groups(design, asked)
    )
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


@dataclass(frozen=True)
class Places:
    """Where each response lies in its own predictive law."""

    up_to: NDArray  # the probability of it and all below it
    above: NDArray  # one minus that, without cancellation
    mass: NDArray  # of the bound, the class or the interval that it is
    observed: Observed
    rng: np.random.Generator

    def pits(self, rows: NDArray | slice = slice(None)) -> tuple[NDArray, NDArray]:
        """A random PIT value for each of these rows, and one minus it."""
        moved = self.rng.random(len(self.mass[rows])) * self.mass[rows]
        return (self.up_to[rows] - moved).clip(0, 1), (self.above[rows] + moved).clip(0, 1)

    def residuals(self, rows: NDArray | slice = slice(None)) -> NDArray:
        lower, upper = self.pits(rows)
        return np.where(lower < 0.5, special.ndtri(lower), -special.ndtri(upper))


def places_of(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None = None,
    include_group_specific: Groups | None = None,
    random_seed: Seed = 0,
    *,
    loo: bool = False,
    with_upper_tail: bool = False,
) -> Places:
    rng = np.random.default_rng(random_seed)
    spec = read_with_rows(model, data) if loo else read(model)
    asked = True if loo else include_group_specific
    fitted, observed = _open(fit_of(spec, fit, seed=rng), None if loo else data, asked)
    if loo and isinstance(fit, Estimate):
        raise ValueError("Leaving rows out needs posterior draws. Use pit, or the Bayesian fit.")
    fitted = fitted.row_by_row(_PIT_POINTS)
    family, tops = fitted.spec.family, observed.y
    has_mass = np.isin(observed.y, family.ends) | observed.is_censored | bool(family.recording)
    if observed.cells is not None and family.bounds is not None:
        ends = from_unit(np.minimum(observed.cells[:, 1], 1), family.bounds)
        tops = np.where(observed.is_censored, ends, tops)
    found, unreliable, singly = np.empty((3, fitted.rows.size)), 0, observed.singly
    for piece, law in fitted.by_rows("PIT"):
        y, shares = tops[piece], np.full((1, 1), 1 / fitted.draws.size)
        if loo:
            shares, count = _loo_shares(singly.log_likelihood(law, piece))
            unreliable += count
        mass = np.exp(np.where(has_mass[piece], observed.take(piece).logpdf(law), -np.inf))
        up_to = law.cdf(y)
        above = law.sf(y) if with_upper_tail else 1 - up_to
        found[:, piece] = [(shares * x).sum(axis=0) for x in (up_to, above, mass)]
    if unreliable:
        _compat.warn(
            f"{unreliable} row(s) have a Pareto k above 0.7, so their leave-one-out values are "
            "unreliable. pymc_xbx.loo(model, idata).pareto_k shows which.",
            stacklevel=3,
        )
    return Places(found[0], found[1], found[2], observed, rng)


def pit(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: Groups | None = None,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """Each response's probability integral transform under its posterior predictive law.

    A response on a bound gets a uniform draw from within that bound's mass, and a recorded or
    censored one from within its own, so that the values are uniform under a true model.
    `data` gives held-out rows with their responses.

    A group's effects are fitted to its own rows, which would make their values too narrow. So by
    default the rows of small groups are set against the population's law, as those of new groups
    are. The values are then uniform, but alike within a group. `include_group_specific` chooses
    as in `predictive`.
    """
    places = places_of(model, idata, data, include_group_specific, random_seed)
    return _by_row(places.pits()[0], "pit")


def loo_pit(
    model: Model, idata: AnyFit, *, data: pd.DataFrame | None = None, random_seed: Seed = 0
) -> xr.DataArray:
    """`pit` with each row left out of the fit, by Pareto-smoothed importance sampling.

    `data` is as for `loo`.
    """
    places = places_of(model, idata, data, random_seed=random_seed, loo=True)
    return _by_row(places.pits()[0], "loo_pit")


def quantile_residuals(
    model: Model,
    idata: AnyFit,
    data: pd.DataFrame | None = None,
    *,
    include_group_specific: Groups | None = None,
    random_seed: Seed = 0,
) -> xr.DataArray:
    """The normal quantiles of `pit`, which are standard normal under a true model."""
    places = places_of(
        model, idata, data, include_group_specific, random_seed, with_upper_tail=True
    )
    return _by_row(places.residuals(), "residual")


def dependent_pits(
    model: Model,
    fit: AnyFit,
    data: pd.DataFrame | None,
    include_group_specific: Groups | None = None,
    random_seed: Seed = 0,
) -> NDArray | None:
    """PIT values of replicated data, by data set and person, if people share unknown effects.

    Each is a replicate's rank among those of its row, so they depend on each other as real ones do.
    """
    rng, design = np.random.default_rng(random_seed), read(model)
    if not design.groups:
        return None
    fitted, observed = _open(open_fit(model, fit, seed=rng), data, include_group_specific)
    fitted = replace(fitted, rows=fitted.rows.take(observed.people))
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
) -> tuple[Observed, NDArray]:
    fitted, observed = open_with_response(model, fit, data, draws, random_seed)
    laws = fitted.row_by_row(_CRPS_POINTS).by_rows("crps", _CRPS_BLOCK)
    return observed, np.concatenate([law._mixture_crps(observed.y[piece]) for piece, law in laws])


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
