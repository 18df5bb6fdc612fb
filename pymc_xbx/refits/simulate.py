"""Data frames with a new response."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_xbx._compat import Seed
from pymc_xbx.adapter.objects import Model
from pymc_xbx.adapter.reader import read
from pymc_xbx.design import blocks
from pymc_xbx.design.display import Table
from pymc_xbx.design.model import Spec
from pymc_xbx.design.response import Observed
from pymc_xbx.design.rows import AVERAGE
from pymc_xbx.fitted import stated
from pymc_xbx.fitted.estimate import AnyFit
from pymc_xbx.fitted.fit import integer_seed
from pymc_xbx.inputs import groups, new_data, responses
from pymc_xbx.limits import REPLICATIONS
from pymc_xbx.refits import workers
from pymc_xbx.stats.law import Law
from pymc_xbx.stats.recording import Recording
from pymc_xbx.storage.migration import fit_of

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


def _is_numbered(index: pd.Index) -> bool:
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))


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


def _counted_people(spec: Spec, frame: pd.DataFrame) -> NDArray | None:
    """The row of each, if some rows count several. Each needs a new response of their own."""
    part, column = spec.response.parts.get("weights"), spec.response.column("weights")
    if (
        spec.family.weights == "sampling"
        or part is None
        or (part.tree is not None and not set(part.columns) <= set(frame))
    ):
        return None
    # Weights from outside the data are judged by those of the fitted rows.
    weights = spec.trained().observed.weights if part.tree is None else part.raw(frame)
    weights = responses.checked_weights(spec.response.name, np.asarray(weights))
    observed = Observed(np.zeros(len(weights)), weights)
    if observed.counts is None or observed.counts.max(initial=0) <= 1:
        return None
    if column in (None, *spec.columns):
        raise ValueError(
            f"Each person that '{spec.response.name}' counts gets a row, so the weights must be a "
            "column of their own. Make them one, and use that in the formula."
        )
    return observed.people


def _ready_for_response(spec: Spec, frame: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows, with nothing in them that would misdescribe a new response, and its column."""
    response = spec.response
    if (column := response.column("value")) is None:
        raise ValueError(
            f"The response '{response.title}' is computed by the formula, so there is no column to "
            "put new values into. Make it a column of the data, and use that in the formula."
        )
    if response.is_censored:
        if (status := response.column("status")) is None:
            raise ValueError(
                f"Simulated values are not censored, and '{response.name}' has no column of "
                "statuses to say so. Make the status a column of the data."
            )
        frame = frame.assign(**{status: "none"})
    return frame, column


def simulate(
    model: Model,
    params: dict[str, Any] | pd.Series | AnyFit,
    data: pd.DataFrame | None = None,
    *,
    replications: int | None = None,
    analysis: Analysis | None = None,
    new_groups: bool = True,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """A copy of the rows with a new response, as the model's family would record it.

    A table of counts gives a row for each person, with a count of 1.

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
        Give every group new effects in each data set. If False, the groups of a fit keep theirs.
    random_seed : int, optional
        The seed. A replication does not depend on how many there are.
    n_jobs : int, optional
        The number of replications to work on at a time, as in joblib. It does not change the
        result.
    progressbar : bool
        Show a progress bar for several replications.
    """
    spec = read(model)
    is_count = isinstance(replications, Integral) and not isinstance(replications, bool)
    if replications is not None and not (is_count and replications > 0):
        raise ValueError(f"replications must be a positive whole number, not {replications!r}.")
    REPLICATIONS.check("replications", replications or 1)
    fit = None if isinstance(params, dict | pd.Series) else fit_of(spec, params)
    spec, frame = spec if fit is None else fit.spec, new_data.frame_of(spec, data)
    rows = new_data.rows_of(spec, None if data is None else new_data.new_frame(spec, frame))
    frame, column = _ready_for_response(spec, frame)
    if (people := _counted_people(spec, frame)) is not None:
        rows = rows.take(people)
        frame = frame.iloc[people].assign(**{str(spec.response.column("weights")): 1})
    if replications and analysis is None and REPLICATION in frame:
        raise ValueError(f"The rows have a column '{REPLICATION}' already. Rename or drop it.")
    if analysis is None:
        way_out = "Ask for fewer replications, or pass analysis= to keep only its results."
        blocks.check_room(2, (replications or 1, *frame.shape), way_out)
    if fit is None or new_groups:
        rows = groups.as_new(spec, rows, AVERAGE)
    if fit is None:
        groups.check_priors_of_new(spec, rows)
        fit = fit_of(spec, stated.as_posterior(spec, dict(params)))  # type: ignore[arg-type]
    draws = replace(
        fit.draws, uncertainty=None
    )  # a group that is kept has one effect in all its rows
    groups.check_population(spec, draws, [rows])
    entropy, count = integer_seed(random_seed), replications or 1

    def tasks() -> Iterator[_Replication]:
        guarded = spec.guarded()
        for number in range(count):
            choice, seed = np.random.SeedSequence([entropy, number]).spawn(2)
            rng = np.random.default_rng(choice)
            draw = draws.take(rng.integers(draws.size, size=1))
            law = guarded.law(replace(draw, keys=rng.integers(2**62, size=1)), rows)
            yield _Replication(law, spec.recording, frame, column, analysis, number, seed)

    tables = workers.run(_simulated, tasks(), count, "replications", n_jobs, progressbar)
    if replications is None:
        return Table(tables[0])
    stacked = pd.concat(tables, keys=range(count), names=[REPLICATION]).reset_index(REPLICATION)
    is_labelled = any(x.index.names != [None] or not _is_numbered(x.index) for x in tables)
    return Table(stacked if analysis and is_labelled else stacked.reset_index(drop=True))
