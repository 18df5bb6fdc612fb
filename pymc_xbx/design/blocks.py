"""Working through draws x rows a block at a time, and refusing a result that cannot be held."""

import math
import os
import re
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from rich.console import Console
from rich.progress import Progress, TextColumn

BLOCK = 2**18  # elements
PATIENCE, LONG = 2.0, 60.0  # seconds
_QUICKER = (
    "For a quicker answer, pass draws= or fewer rows as data= where the function takes them, or "
    "thin the fit, as in idata.isel(draw=slice(None, None, 10))."
)


def pieces(size: int, step: int, description: str, progressbar: bool = True) -> Iterator[slice]:
    """Cut ``range(size)`` into slices, with a progress bar once the work has proved to be slow.

    Long work also says how to shorten it.
    """
    step, began = max(step, 1), time.monotonic()
    slices = deque(slice(start, min(start + step, size)) for start in range(0, size, step))
    count = len(slices)
    while slices and not (progressbar and time.monotonic() - began > PATIENCE):
        yield slices.popleft()
    if not slices:
        return
    label = TextColumn("{task.description}", markup=False)  # it may have users' text
    columns, is_told = (label, *Progress.get_default_columns()[1:]), False
    with Progress(*columns, console=Console(stderr=True), get_time=time.monotonic) as bar:
        task = bar.add_task(description, total=count, completed=count - len(slices))
        for piece in slices:
            yield piece
            bar.advance(task)
            if not is_told and (bar.tasks[task].time_remaining or 0) > LONG:
                bar.console.print(_QUICKER, highlight=False)
                is_told = True


def _number_in(path: str, pattern: str) -> float:
    try:
        found = re.search(pattern, Path(path).read_text())
    except OSError:
        return math.inf
    return float(found[1]) if found else math.inf


def available_memory() -> float:
    """Bytes. Linux and macOS grant more than they have, and end the process when it is used."""
    installed = math.inf
    if hasattr(os, "sysconf"):
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(
        installed,
        1024 * _number_in("/proc/meminfo", r"MemAvailable:\s*(\d+)"),
        _number_in("/sys/fs/cgroup/memory.max", r"(\d+)"),
        _number_in("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)"),
    )


def check_room(count: int, shape: tuple[int, ...], way_out: str) -> None:
    """Refuse so many arrays before any work is done, if they cannot be held."""
    if (size := 8 * count * math.prod(shape)) > 8 * BLOCK and size > available_memory():
        raise MemoryError(
            f"The result would take {size / 1e9:,.1f} GB ({count} array(s) of "
            f"{' x '.join(f'{n:,}' for n in shape)} numbers), more memory than is free. {way_out}"
        )


def allocate(count: int, shape: tuple[int, ...], way_out: str) -> list[NDArray]:
    """Arrays of zeros for a result."""
    check_room(count, shape, way_out)
    return [np.zeros(shape) for _ in range(count)]


THIN_OR_AVERAGE = (
    "Pass fewer rows as data=, or thin the fit, as in idata.isel(draw=slice(None, None, 10)). "
    "The checks, and effects such as pymc_xbx.predictions, need no such array."
)
