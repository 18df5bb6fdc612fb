"""Telling whether a posterior's intercepts are those of the centred predictors.

A fit's are those of the formulas, and so are all draws of this package's graphs. But Bambi's
graphs, which served this package up to format 3, have the centred one under the same name. Their
raw, prior and warm-up draws would give shifted predictions.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from pymc_xbx import _compat
from pymc_xbx.design.draws import SAMPLES, Draws
from pymc_xbx.design.model import Design, Spec, row_blocks
from pymc_xbx.design.parameters import centred_name
from pymc_xbx.design.rows import ROWS
from pymc_xbx.fitted.posterior import plain_draws

# 1 or 0. Predicting overwrites the evidence in the stored parameters, and leaves this in its place.
CENTRED = "pymc_xbx_centred"
WAS_CENTRED = "pymc_xbx_was_centred"


def shifts(design: Spec, draws: Draws) -> dict[str, NDArray]:
    """How far each centred intercept lies above that of the formula as written."""
    return {
        r.intercept.label: np.hstack([draws.values[t.label] for t in r.slopes]) @ means[:, None]
        for r in design.regressions
        if r.intercept and (means := r.means) is not None
    }


def _uncentred_posterior(spec: Spec, posterior: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """With the formulas' intercepts in place of these, which are centred."""
    draws, shape = plain_draws(spec, posterior), [posterior.sizes[dim] for dim in SAMPLES]
    written = uncentred(spec, draws).values
    return posterior.assign({name: (SAMPLES, written[name].reshape(shape)) for name in names})


def completed(spec: Spec, posterior: xr.Dataset) -> xr.Dataset:
    """Draws of a graph's free variables alone lack the intercepts of the formulas."""
    labels = [r.intercept.label for r in spec.regressions if r.intercept]
    lacking = [x for x in labels if x not in posterior and centred_name(x) in posterior]
    whole = posterior.assign({name: posterior[centred_name(name)] for name in lacking})
    if not lacking or not set(spec.variables) <= set(whole):
        return whole
    return _uncentred_posterior(spec, whole, lacking).assign_attrs({CENTRED: 0})


def uncentred(design: Spec, draws: Draws) -> Draws:
    moved = {name: draws.values[name] - shift for name, shift in shifts(design, draws).items()}
    return replace(draws, values=draws.values | moved)


def mismatch(stored: xr.DataArray, computed: NDArray) -> float:
    """The largest relative error in a variable by row, over the first draws of the first chain."""
    if stored.sizes.get(ROWS) != computed.shape[1] or set(stored.dims) != {*SAMPLES, ROWS}:
        return np.nan
    first = stored.isel(chain=0, draw=slice(len(computed))).transpose("draw", ROWS).to_numpy()
    return float(np.abs(first - computed[: len(first)]).max() / (np.abs(first).max() + 1e-300))


def _stored_error(design: Design, posterior: xr.Dataset, draws: Draws) -> float:
    errors = [
        mismatch(posterior[r.label], r.value(draws, design.rows))
        for r in design.regressions
        if r.label in posterior
    ]
    return max((error for error in errors if not np.isnan(error)), default=np.nan)


def _log_likelihoods(design: Design, draws: Draws, count: int) -> list[NDArray]:
    """For some draws, if their intercepts are the formulas', and if they are centred."""
    some = draws.take(slice(None, None, max(draws.size // count, 1)))
    totals = [np.zeros(some.size), np.zeros(some.size)]
    for total, reading in zip(totals, (some, uncentred(design, some)), strict=True):
        for piece, rows in row_blocks(reading, design.rows, "", progressbar=False):
            try:
                law = design.law(reading, rows)
            except ValueError:  # it takes a parameter to the very end of its range
                total -= np.inf
                break
            total += design.observed.log_likelihood(law, piece).sum(axis=1)
    return totals


def _warn_if_sampled_centred(design: Design, draws: Draws) -> None:
    """Made-up values may suit the data better when centred too, but lack a posterior's spread."""
    if draws.size < 20 or design.family.law is None:
        return
    written, centred = _log_likelihoods(design, draws, 20)
    count = sum(x[0].size for x in draws.values.values())
    if not np.isfinite(centred).all():
        return
    if centred.mean() > written.mean() + 3 and 0.1 < centred.var() < 2 * count + 5:
        _compat.warn(
            "These draws do not say where they come from, so their intercepts are taken as those "
            "of the formulas. They fit the data much better as intercepts of centred predictors "
            f"(log-likelihood {centred.mean():.1f}, not {written.mean():.1f}). If they are, "
            f"say so: posterior.attrs['{CENTRED}'] = 1."
        )


def _evidence(design: Design, draws: Draws) -> set[bool]:
    """What the draws say to being centred. The wrong reading adds the shift once more."""
    votes = set()
    for name, shift in shifts(design, draws).items() if draws.size >= 10 else ():
        if np.ptp(shift) > 0:
            # A centred intercept hardly depends on the slopes, and the formula's offsets them.
            line = stats.linregress(shift[:, 0], draws.values[name][:, 0])
            near = {True: abs(line.slope), False: abs(line.slope + 1)}
            votes |= {vote for vote, gap in near.items() if gap < 0.3 and line.stderr < 0.15}
    written, centred = _log_likelihoods(design, draws, 100)
    with np.errstate(invalid="ignore"):
        for vote, gain in ((True, centred - written), (False, written - centred)):
            if np.mean(gain > 2) > 0.95:
                votes.add(vote)
    return votes


def _judged(design: Design, draws: Draws, presumed: bool) -> bool:
    if len(votes := _evidence(design, draws)) == 1:
        return votes.pop()
    sizes = (
        np.sqrt(np.mean(x**2)) > 0.05 * draws.values[n].std()
        for n, x in shifts(design, draws).items()
    )
    if any(sizes):
        _compat.warn(
            "These draws do not show whether their intercepts are those of the formulas or of "
            f"centred predictors, and are taken as {'centred' if presumed else 'the first'}. Say "
            f"which: posterior.attrs['{CENTRED}'] = 0 for the first, or 1 for the second, which "
            "graphs made by Bambi or by pymc-xbx 0.3 have."
        )
    return presumed


def _are_centred(
    design: Design, posterior: xr.Dataset, draws: Draws, attributes: Sequence[Mapping]
) -> bool:
    """Judge draws with no record by their variables, or else by their origin and their values."""
    if CENTRED in posterior.attrs:
        return bool(posterior.attrs[CENTRED])
    first = draws.take(slice(3))
    if not (names := shifts(design, first)):
        return False
    is_marked = any(centred_name(name) in posterior for name in names)
    written = _stored_error(design, posterior, first)
    centred = np.nan if is_marked else _stored_error(design, posterior, uncentred(design, first))
    if min(written, centred) < 1e-5:
        return bool(centred < written)
    is_bambis = any("modeling_interface" in attrs for attrs in attributes)
    is_raw = not is_bambis and any("inference_library" in attrs for attrs in attributes)
    if is_raw and not np.isnan(written):
        _compat.warn(
            "The parameters stored in this fit are not those that this model gives for "
            "its rows. Check that the fit came from this model, built on the same data."
        )
    if is_marked or not (is_raw or is_bambis):
        if not is_marked:
            _warn_if_sampled_centred(design, draws)
        return False
    is_sampled = any("sampling_time" in attrs for attrs in attributes)
    if design.family.bounds is None and (is_raw or is_sampled or design.family.law is None):
        return is_raw  # Bambi builds this graph, and converts the intercepts of its own fits
    if is_bambis and is_sampled:  # a fit that has lost its record, or the draws of a warm-up
        return _evidence(design, draws) == {True}
    return _judged(design, draws, presumed=design.family.bounds is not None)


def as_written(design: Design, posterior: xr.Dataset, attributes: Sequence[Mapping]) -> xr.Dataset:
    """Draws with no record, given the formulas' intercepts. `WAS_CENTRED` says if they moved."""
    design, draws = design.with_means(None), plain_draws(design, posterior)  # as Bambi centres
    if is_centred := _are_centred(design, posterior, draws, attributes):
        posterior = _uncentred_posterior(design, posterior, shifts(design, draws.take(slice(1))))
    return posterior.assign_attrs({CENTRED: 0, WAS_CENTRED: int(is_centred)})
