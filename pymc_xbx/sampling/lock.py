"""Keeping fits in threads apart while they work on graphs."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_LOCK = threading.RLock()


@contextlib.contextmanager
def graph_work() -> Iterator[None]:
    """PyTensor and ``warnings`` change global settings, and put back what they found.

    Two threads that did so in turns would leave each other's settings behind.
    """
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "DataTree.ds is deprecated")  # Bambi's use of xarray
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        yield


class _SingleBlasThread:
    """The first to enter sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self._users, self._lock, self._limit = 0, threading.Lock(), contextlib.ExitStack()

    @functools.cached_property
    def _pools(self) -> ThreadpoolController:
        """Finding them takes longer than a small fit. NumPy's and SciPy's are loaded by now."""
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


single_blas_thread = _SingleBlasThread()
