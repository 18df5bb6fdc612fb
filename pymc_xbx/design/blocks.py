"""A progress bar that appears only once the work has proved to be slow."""

import time
from collections.abc import Iterator

from rich.console import Console
from rich.progress import track

PATIENCE = 2.0  # seconds


def pieces(size: int, step: int, description: str, progressbar: bool = True) -> Iterator[slice]:
    """Cut ``range(size)`` into slices."""
    step = max(step, 1)
    slices = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    began = time.monotonic()
    for done, piece in enumerate(slices):
        if progressbar and time.monotonic() - began > PATIENCE:
            yield from track(slices[done:], description, console=Console(stderr=True))
            return
        yield piece
