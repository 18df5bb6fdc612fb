"""LOO for rows or groups, and comparing fits where their log-likelihoods are of one kind."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from pymc_xbx import _compat
from pymc_xbx._compat import InferenceData
from pymc_xbx.adapter.objects import Model, is_model
from pymc_xbx.adapter.predict import bambis_log_likelihood
from pymc_xbx.adapter.reader import read_with_rows
from pymc_xbx.checks.cross_validated import KFold, Scored
from pymc_xbx.checks.integrated import LeftOut, group_codes
from pymc_xbx.design import response
from pymc_xbx.design.display import Table
from pymc_xbx.design.draws import SAMPLES
from pymc_xbx.design.rows import ROWS
from pymc_xbx.fitted.estimate import Estimate
from pymc_xbx.fitted.fit import Fit, LawAtRows
from pymc_xbx.storage.migration import fit_of

_BLOCK = 2**22
_WITHOUT_DRAWS = 'Use its aic or bic, or pymc_xbx.kfold(model, method="ml").'


def _log_likelihood(model: Model, fit: Fit, progressbar: bool) -> Iterator[NDArray]:
    design = fit.spec.trained()
    design = replace(design, observed=design.observed.singly)
    # A stored log-likelihood may be that of other rows, from compute_log_likelihood(data=...).
    if design.family.law is None:
        counts = fit.spec.trained().observed.counts
        totals = bambis_log_likelihood(model, design, fit.draws, design.rows)
        yield totals if counts is None else totals / np.maximum(counts, 1)
        return
    for piece, law in LawAtRows(design, fit.draws, design.rows, progressbar).by_rows("LOO", _BLOCK):
        yield design.observed.log_likelihood(law, piece)


def _score(
    fit: Fit,
    blocks: Iterator[NDArray],
    labels: tuple[str, NDArray] | None,
    options: dict[str, Any],
    ending: str,
) -> Any:
    """ArviZ's pointwise result, put together from blocks of rows."""
    dataset, parts = fit.posterior.drop_dims(ROWS, errors="ignore"), []
    counts, densities = None if labels else fit.spec.trained().observed.counts, []
    efficiency = _compat.relative_efficiency(dataset)
    with warnings.catch_warnings(record=True) as caught:  # each block would repeat them
        warnings.simplefilter("always", UserWarning)
        warnings.filterwarnings("ignore", "The point-wise")  # a last block may have one row
        for values in blocks:
            if counts is not None:
                densities.append(special.logsumexp(values, axis=0) - np.log(len(values)))
            shaped = _compat.untied(values).reshape(
                dataset.sizes["chain"], dataset.sizes["draw"], -1
            )
            scores = xr.Dataset({"response": ((*SAMPLES, ROWS), shaped)})
            scores = scores.assign_coords({dim: np.arange(n) for dim, n in scores.sizes.items()})
            block = _compat.make_fit(posterior=dataset, log_likelihood=scores)
            parts.append(_compat.pointwise_score(block, efficiency, options))
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        if labels is None or "shape parameter" not in message:
            _compat.warn(message + ending, 4, category)
    counted = None if counts is None else (counts, np.concatenate(densities))
    return _compat.joined_scores(parts, ROWS, labels, counted)


def _loo(
    model: Model,
    fit: Fit,
    left_out: LeftOut | None,
    options: dict[str, Any],
    progressbar: bool = True,
    ending: str = "",
) -> Any:
    """The ending is added to each warning."""
    if left_out is None:
        blocks = _log_likelihood(model, fit, progressbar)
        return _score(fit, blocks, None, options, ending)
    name = f"{left_out.name}_" if left_out.name in SAMPLES else left_out.name
    blocks = left_out.log_likelihood(fit.draws, _BLOCK, progressbar)
    score = _score(fit, blocks, (name, left_out.labels), options, ending)
    if hasattr(score, "pareto_k") and len(high := np.flatnonzero(score.pareto_k > score.good_k)):
        _compat.warn(
            f"{len(high)} of {len(left_out.labels)} groups of '{left_out.name}' have a "
            f"Pareto k above {score.good_k:.2f}, so their scores are unreliable: "
            f"{', '.join(map(str, left_out.labels[high[:5]]))}{', ...' * (len(high) > 5)}. Each "
            f"has much influence on the fit. Take more draws, or refit by "
            f"pymc_xbx.kfold(model, groups={left_out.name!r}).{ending}",
            stacklevel=3,
        )
    return score


def loo(
    model: Model,
    idata: InferenceData,
    *,
    leave_out: str | None = None,
    data: pd.DataFrame | None = None,
    progressbar: bool = True,
) -> Any:
    """Estimate how well a fit predicts new rows or new groups, with no refit.

    Parameters
    ----------
    model : bambi.Model
        The model.
    idata : InferenceData or DataTree
        Its fit, which is left unchanged.
    leave_out : str, optional
        A column whose groups are left out whole, each with its own effects integrated out. The
        default leaves out one row at a time, and so scores a new row of a known group.
    data : pandas.DataFrame, optional
        For a model from `load`: the rows that it was fitted to, in their order.
    progressbar : bool
        Show a progress bar for work that takes more than two seconds.

    Returns
    -------
    ELPDData
        As from `az.loo(pointwise=True)`, with a value for each row or group. In a table of counts
        one person is left out at a time, and a row's value is the sum over its people.
    """
    design = read_with_rows(model, data, any_family=True)
    if isinstance(idata, Estimate):
        raise TypeError(f"This fit comes from fit_ml, and LOO needs draws. {_WITHOUT_DRAWS}")
    fit = fit_of(design, idata)
    left_out = None if leave_out is None else LeftOut.of(fit, leave_out)
    return _loo(model, fit, left_out, {"ic": "loo"}, progressbar)


def _check_comparable(names: tuple[str, str], first: Scored, second: Scored) -> None:
    refusal = "{!r} and {!r} cannot be ranked".format(*names)
    if first.support != second.support:
        way_out = (
            "A probability is not a density, so give both the same step or classes."
            if first.is_recorded or second.is_recorded
            else "Compare models with the same support (xbx, xb, tobit, hurdle_beta and "
            "ordered_beta on the same bounds), or use pymc_xbx.crps."
        )
        raise ValueError(
            f"{refusal}: their supports differ. The first has {first.support}, and the second "
            f"{second.support}, so their log-likelihoods are numbers of different kinds. {way_out}"
        )
    if cause := response.difference(first.observed, second.observed):
        raise ValueError(
            f"{refusal}: {cause}. Fit both to the same rows, in the same order and on the same "
            "scale."
        )
    if first.groups != second.groups:
        kinds = (f"new groups of '{x.groups}'" if x.groups else "new rows" for x in (first, second))
        raise ValueError(
            "{}: the first is scored on {}, and the second on {}. ".format(refusal, *kinds)
            + "Pass the same groups to kfold, and the same leave_out here."
        )
    if not np.array_equal(first.units, second.units):
        raise ValueError(
            f"{refusal}: their data put the rows into different groups of '{first.groups}'. Fit "
            "both to the same data."
        )


def _check_refits(refits: dict[str, KFold], leave_out: str | None, count: int) -> None:
    """They are among ``count`` fits, of which the others are scored by LOO."""
    divisions = {pd.factorize(x.rows["fold"])[0].tobytes() for x in refits.values()}
    for name, result in refits.items():
        if leave_out not in (None, result._scores.scored.groups):
            raise ValueError(f"{name!r} does not leave out '{leave_out}'. Pass groups= to kfold.")
        if not np.isfinite(result.elpd):
            cause = result.trouble or "It gives some held-out rows a probability of zero."
            raise ValueError(f"{name!r} has no finite score, and cannot be ranked. {cause}")
        if result.trouble:
            _compat.warn(f"{result.trouble} The model is {name!r}.", 3)
    if len(divisions) > 1:
        raise ValueError(
            f"{list(refits)} have different folds, which would add to their differences. Pass the "
            "same folds and random_seed to kfold, or compare the fits by LOO."
        )
    by_ml = [name for name, result in refits.items() if result._scores.method == "ml"]
    if by_ml and len(by_ml) < count:
        raise ValueError(
            f'{by_ml} come from method="ml", which takes the estimates as known, and the others '
            'from sampling. The same model scores differently by each. Pass method="ml" for all '
            "the models, or for none."
        )


def compare(
    fits: Mapping[str, tuple[Model, InferenceData] | KFold],
    *,
    leave_out: str | None = None,
    data: pd.DataFrame | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Rank fits with `az.compare`, unless their responses or supports differ.

    Parameters
    ----------
    fits : dict
        For each name, a pair of a Bambi model and its fit, or a result of `kfold`. The
        log-likelihoods of the fits are computed here, and the fits are left unchanged.
    leave_out : str, optional
        As for `loo`. A model needs no effects of this column.
    data : pandas.DataFrame, optional
        For models from `load`: the rows that they were fitted to, in their order.
    **kwargs
        Passed to `az.compare`.
    """
    refits, pairs = {}, {}
    for name, entry in fits.items():
        if isinstance(entry, KFold):
            refits[name] = entry
        elif not (isinstance(entry, tuple | list) and len(entry) == 2 and is_model(entry[0])):
            raise TypeError(
                "Each entry must be a pair (model, idata) or a result of kfold, but "
                f"{name!r} is not."
            )
        elif isinstance(entry[1], KFold):
            refits[name] = entry[1]
        elif isinstance(entry[1], Estimate):
            raise TypeError(f"{name!r} comes from fit_ml, and LOO needs draws. {_WITHOUT_DRAWS}")
        else:
            pairs[name] = entry
    if len(fits) < 2:
        raise ValueError(f"A comparison needs at least two fits, but got {len(fits)}.")
    designs = {name: read_with_rows(pair[0], data, any_family=True) for name, pair in pairs.items()}
    scored = {name: result._scores.scored for name, result in refits.items()}
    checked = {name: fit_of(designs[name], fit) for name, (_, fit) in pairs.items()}
    for name, fit in checked.items():
        design = fit.spec.trained()
        rows = np.arange(design.rows.size)
        units = rows if leave_out is None else group_codes(design, leave_out)[0]
        scored[name] = Scored.of(design, leave_out, units)
    first, *others = fits
    for name in others:
        _check_comparable((first, name), scored[first], scored[name])
    _check_refits(refits, leave_out, len(fits))
    left_out = {
        name: LeftOut.of(checked[name], leave_out) for name in pairs if leave_out is not None
    }
    scores: dict[str, Any] = dict(refits)
    for name, (model, _) in pairs.items():
        scores[name] = _loo(
            model,
            checked[name],
            left_out.get(name),
            kwargs,
            ending=f" The model is {name!r}.",
        )
    if scored[first].counts is not None:
        people = scored[first].observed.people
        scores = {name: _compat.for_each_person(x, people) for name, x in scores.items()}
    return Table(_compat.compare({name: scores[name] for name in fits}, **kwargs))
