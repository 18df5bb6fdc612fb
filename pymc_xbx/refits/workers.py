"""Running tasks through joblib, with results and warnings that owe nothing to where they ran."""

import contextlib
import logging
import pickle
import re
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import TypeVar

import joblib
from rich.console import Console
from rich.progress import track

from pymc_xbx import _compat
from pymc_xbx.limits import WORKERS
from pymc_xbx.numerics.simd.native import single_thread
from pymc_xbx.sampling.lock import single_blas_thread

Task = TypeVar("Task")
Result = TypeVar("Result")
Notice = tuple[type[Warning], str]

_MOST_KINDS = 5  # of warning that are passed on
_TURN = threading.RLock()
_thread = threading.local()


@contextlib.contextmanager
def held_back() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, and silence PyMC's log. Both are global, so threads take turns here."""
    log = logging.getLogger("pymc")
    with _TURN, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        level, was_inside = log.level, _is_inside()
        log.setLevel(max(level, logging.WARNING))
        _thread.is_inside = True
        try:
            yield caught
        finally:
            _thread.is_inside = was_inside
            log.setLevel(level)


def _is_inside() -> bool:
    return getattr(_thread, "is_inside", False)


@contextlib.contextmanager
def _stopped_by_ctrl_c() -> Iterator[None]:
    """A sampler answers Ctrl-C with the draws so far, which must not pass for a whole fit."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(usual := signal.getsignal(signal.SIGINT))):
        yield
        return
    presses = []

    def noted(number: int, frame: FrameType | None) -> None:
        presses.append(number)
        usual(number, frame)

    signal.signal(signal.SIGINT, noted)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if presses:
        raise KeyboardInterrupt


def _run(function: Callable[[Task], Result], task: Task) -> tuple[Result, list[Notice]]:
    # The order of a sum depends on the number of threads, and a sampler magnifies its last digit.
    with held_back() as caught, single_blas_thread, single_thread(), _stopped_by_ctrl_c():
        result = function(task)
    return result, [(x.category, str(x.message)) for x in caught]


def _pass_on(notices: list[list[Notice]], noun: str) -> None:
    """One warning for all those that differ in their numbers alone."""
    kinds: dict[Notice, tuple[str, set[int]]] = {}
    for task, of_task in enumerate(notices):
        for category, message in of_task:
            kind = category, re.sub(r"[-+.,\d]+", "", message)
            kinds.setdefault(kind, (message, set()))[1].add(task)
    commonest = sorted(kinds.items(), key=lambda item: -len(item[1][1]))
    for (category, _), (message, tasks) in commonest[:_MOST_KINDS]:
        count = f"In {len(tasks)} of {len(notices)} {noun}: " if len(notices) > 1 else ""
        _compat.warn(count + message, 4, category)
    if len(commonest) > _MOST_KINDS:
        _compat.warn(f"The {noun} gave {len(commonest) - _MOST_KINDS} more kinds of warning.", 4)


def _jobs(n_jobs: int | None) -> int | None:
    """A task that waited for threads of its own would never give them their turn."""
    WORKERS.check("n_jobs", n_jobs or 1)
    return 1 if _is_inside() else n_jobs


def cores_for_each(n_jobs: int | None) -> int:
    return max(1, joblib.cpu_count() // joblib.effective_n_jobs(_jobs(n_jobs)))


def run(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    count: int,
    noun: str,
    n_jobs: int | None,
    progressbar: bool,
) -> list[Result]:
    """The results of ``count`` tasks in their order. Their warnings come at the end."""
    is_lazy = joblib.parallel.get_active_backend()[0].supports_return_generator
    jobs = _jobs(n_jobs) if count > 1 else 1
    parallel = joblib.Parallel(jobs, return_as="generator" if is_lazy else "list")
    outcomes = parallel(joblib.delayed(_run)(function, task) for task in tasks)
    if progressbar and count > 1 and not _is_inside():
        outcomes = track(outcomes, noun, count, console=Console(stderr=True))
    try:
        results, notices = zip(*outcomes, strict=True)
    except pickle.PicklingError as error:
        error.add_note(
            "A function or a variable of yours cannot be sent to another process. A Bambi model is "
            "often the cause: refer to its formula and family instead. Or leave out n_jobs."
        )
        raise
    _pass_on(list(notices), noun)
    return list(results)
