"""Data frames with a new response."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_xbx import _compat
from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design.model import Design
from pymc_xbx.design.response import Response
from pymc_xbx.design.rows import AVERAGE
from pymc_xbx.fitted.door import integer_seed, posterior_of
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.inputs import groups, new_data, stated
from pymc_xbx.refits import workers
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import Recording

REPLICATION = "replication"
Analysis = Callable[[pd.DataFrame], Any]  # it gives a number, a dict, a Series or a table


@dataclass(frozen=True)
class _Replication:
    """It holds no design, whose formulas would take the user's whole program to a worker."""

    law: Law
    recording: Recording | None
    frame: pd.DataFrame
    column: str
    analysis: Analysis | None
    number: int
    seed: np.random.SeedSequence


def _as_table(result: object) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        return result
    if isinstance(result, Mapping | pd.Series):
        return pd.DataFrame([dict(result)])
    if result is None or np.ndim(result):  # type: ignore[arg-type]
        raise TypeError(
            "analysis must return a number, a dict, a Series or a data frame, not "
            f"{type(result).__name__}."
        )
    return pd.DataFrame({"value": [result]})


def _simulated(task: _Replication) -> pd.DataFrame:
    y = task.law.rvs(random_state=np.random.default_rng(task.seed))[0]
    if task.recording is not None:
        y = task.recording.written(y)
    frame = task.frame.assign(**{task.column: y})
    if task.analysis is None:
        return frame
    try:
        return _as_table(task.analysis(frame))
    except Exception as error:
        error.add_note(f"That was in the analysis of replication {task.number}.")
        raise


def _has_uneven_weights(response: Response, frame: pd.DataFrame) -> bool:
    """Any but 0 and 1. Weights that the formula computes are judged by those of the fitted rows."""
    if response.observed.weights is None:
        return False
    upper_ends = response.upper_end.columns if response.upper_end else ()
    others = {response.title, response.status_column, *upper_ends}
    names = [name for name in response.expression.columns if name not in others]
    if set(names) <= set(response.plain_columns):
        return not frame.filter(names).isin((0, 1)).all(axis=None)
    return not np.isin(response.observed.weights, (0, 1)).all()


def _ready_for_response(design: Design, frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows, with nothing in them that would misdescribe a new response, and its column."""
    response, column = design.response, design.response.title
    if column not in response.plain_columns:
        raise ValueError(
            f"The response '{column}' is computed by the formula, so there is no column to put "
            "new values into. Make it a column of the data, and use that in the formula."
        )
    if response.kind == "censored":
        if response.status_column is None:
            raise ValueError(
                f"Simulated values are not censored, and '{response.name}' has no column of "
                "statuses to say so. Make the status a column of the data."
            )
        frame = frame.assign(**{response.status_column: "none"})
    if _has_uneven_weights(response, frame):
        _compat.warn(
            "Each row gets one new response, whatever its weight, so a weighted refit would count "
            "that value several times. Pass a row for each observation, with a weight of 1.",
            stacklevel=3,
        )
    return frame, column


def simulate(
    model: Model,
    params: dict[str, Any] | pd.Series | AnyFit,
    data: pd.DataFrame | None = None,
    *,
    replications: int | None = None,
    analysis: Analysis | None = None,
    new_groups: bool = False,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """A copy of the rows with a new response, as the model's family would record it.

    Parameters
    ----------
    model : bambi.Model
        The model. To plan a study, make it from rows whose response is NaN throughout.
    params : dict, pandas.Series, InferenceData, DataTree or MLFit
        A value for each parameter, named as in a fit. A term with several columns takes a list, a
        dict by level, or entries such as `"arm[b]"`. Groups take their standard deviations and
        correlations, and always get new effects. Or a fit: its estimates, or for each replication
        one posterior draw.
    data : pandas.DataFrame, optional
        Any rows. The default is those of the model.
    replications : int, optional
        Make so many data sets, and stack them, with their numbers in a column `replication`.
    analysis : callable, optional
        A function of one data set, whose results are stacked in place of the data. It returns a
        dict, a Series, a data frame, or a number for a column `value`.
    new_groups : bool
        With a fit: give new effects to the fitted groups too, and not only to new labels.
    random_seed : int, optional
        The seed. A replication does not depend on how many there are.
    n_jobs : int, optional
        The number of replications to work on at a time, as in joblib. It does not change the
        result.
    progressbar : bool
        Show a progress bar for several replications.
    """
    design = read(model)
    is_count = isinstance(replications, Integral) and not isinstance(replications, bool)
    if replications is not None and not (is_count and replications > 0):
        raise ValueError(f"replications must be a positive whole number, not {replications!r}.")
    frame = design.data if data is None else new_data.as_pandas(data)
    rows = new_data.rows_of(design, None if data is None else new_data.new_frame(design, frame))
    frame, column = _ready_for_response(design, frame)
    if replications and analysis is None and REPLICATION in frame:
        raise ValueError(f"The rows have a column '{REPLICATION}' already. Rename or drop it.")
    is_stated = isinstance(params, dict | pd.Series)
    if is_stated or new_groups:
        rows = groups.as_new(design, rows, AVERAGE)
    if isinstance(params, dict | pd.Series):
        groups.check_priors_of_new(design, rows)
        params = stated.as_posterior(design, dict(params))
    draws = posterior_of(design, params).draws
    groups.check_population(design, draws, [rows])
    entropy, count = integer_seed(random_seed), replications or 1

    def tasks() -> Iterator[_Replication]:
        guarded = design.guarded()
        for number in range(count):
            choice, seed = np.random.SeedSequence([entropy, number]).spawn(2)
            rng = np.random.default_rng(choice)
            draw = draws.take(rng.integers(draws.size, size=1))
            law = guarded.law(replace(draw, keys=rng.integers(2**62, size=1)), rows)
            yield _Replication(law, design.recording, frame, column, analysis, number, seed)

    tables = workers.run(_simulated, tasks(), count, "replications", n_jobs, progressbar)
    if replications is None:
        return tables[0]
    stacked = pd.concat(tables, keys=range(count), names=[REPLICATION]).reset_index(REPLICATION)
    is_labelled = any(x is not None for x in stacked.index.names) or stacked.index.dtype.kind == "O"
    return stacked if analysis and is_labelled else stacked.reset_index(drop=True)
