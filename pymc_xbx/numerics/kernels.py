"""The compiled kernels as functions of arrays that broadcast."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numba import types
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, special

from pymc_xbx.numerics.quadrature.tables import exact_table, full_table
from pymc_xbx.numerics.simd import compiled, native

OUTPUTS = 5
_CHUNK = 2**17

Quantity = Literal["logpdf", "logcdf", "logsf", "overshoot", "overshoot_squared"]
_STEPS = {
    "logpdf": ("logpdf", 0),
    "logcdf": ("logtail", 0),
    "logsf": ("logtail", 1),
    "overshoot": ("overshoot", 1),
    "overshoot_squared": ("overshoot", 2),
}


def check_order(quadrature: object) -> int | None:
    """The user's ``quadrature`` argument as a number of nodes."""
    if quadrature is None:
        return None
    if isinstance(quadrature, bool) or not isinstance(quadrature, int | np.integer):
        quadrature = repr(quadrature)
    elif quadrature >= 1:
        return int(quadrature)
    raise ValueError(
        "quadrature must be None, for the exact integral, or a positive integer such as 20, "
        f"for a Gauss-Laguerre rule with that many nodes. Got {quadrature}."
    )


@functools.cache
def laguerre(order: int) -> NDArray:
    """Rows of a Gauss-Laguerre node and its log-weight. The rule of order 1 is the node 1."""
    k = np.arange(order, dtype=float)
    nodes = linalg.eigvalsh_tridiagonal(2 * k + 1, k[1:]) if order > 1 else np.ones(1)
    # Christoffel's sum, rescaled at each step: SciPy's weights overflow from about 360 nodes.
    previous, current, log_sum = np.zeros(order), np.ones(order), np.zeros(order)
    for j in range(order - 1):
        following = ((2 * j + 1 - nodes) * current - j * previous) / (j + 1)
        norm = np.hypot(1, following)
        previous, current = current / norm, following / norm
        log_sum += 2 * np.log(norm)
    return np.column_stack([nodes, special.log_softmax(-log_sum)])


@functools.cache
def _compiled(name: str) -> Any:
    from pymc_xbx.numerics.quadrature import rows, steps  # not needed until the first use

    return compiled.kernel(name, rows.row_loop(getattr(steps, name), tiered=name.startswith("xbx")))


@dataclass(frozen=True)
class Kernel:
    """One quantity of the law, as a function of ``(y, mu, phi, nu)``.

    With ``order=None`` the exceedance is integrated out exactly, and otherwise by the
    Gauss-Laguerre rule of that order. Order 1 puts all weight on ``u = nu``: it is the XB law.
    """

    quantity: Quantity
    order: int | None = None

    @property
    def name(self) -> str:
        return f"{'xbx' if self.order is None else 'mixture'}_{_STEPS[self.quantity][0]}"

    @property
    def option(self) -> int:
        return _STEPS[self.quantity][1]

    @property
    def table(self) -> NDArray:
        """Cached for good, so that its address stays valid."""
        return exact_table() if self.order is None else laguerre(self.order)

    def bind(self) -> functools.partial:
        """A function of four vectors and the array to fill, with no checks and no copies."""
        native.configure_threads()
        address, table = _compiled(self.name).address, self.table
        return functools.partial(
            compiled.runner(), address, self.option, table.ctypes.data, table.size
        )

    def __call__(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, nu: ArrayLike) -> NDArray:
        return _evaluate(self.bind(), 1, y, mu, phi, nu)[0]

    def with_gradient(self, y: ArrayLike, mu: ArrayLike, phi: ArrayLike, nu: ArrayLike) -> NDArray:
        """The value and its derivatives in ``y``, ``mu``, ``phi`` and ``nu``, stacked."""
        return _evaluate(self.bind(), OUTPUTS, y, mu, phi, nu)


@functools.cache
def cell_runner() -> Any:
    from pymc_xbx.numerics.quadrature import cells

    signature = types.void(*[types.int64] * 4, *[native.VECTOR] * 5, types.float64[:, ::1])
    return compiled.cached(cells.log_cells, signature)


@dataclass(frozen=True)
class Cells:
    """The log-probability of an interval. See `quadrature.cells`, and `Kernel` for the order."""

    order: int | None = None

    def bind(self) -> functools.partial:
        """A function of five vectors and the array to fill."""
        density, tail = (Kernel(name, self.order).bind().args for name in ("logpdf", "logcdf"))
        return functools.partial(cell_runner(), density[0], tail[0], *density[2:])

    def with_gradient(self, low: ArrayLike, high: ArrayLike, *params: ArrayLike) -> NDArray:
        """The value and its derivatives in ``mu``, ``phi`` and ``nu``, stacked."""
        return _evaluate(self.bind(), 4, low, high, *params)


@functools.cache
def _shared_nodes() -> Any:
    from pymc_xbx.numerics.quadrature import shared_nodes

    return compiled.kernel("shared_nodes", shared_nodes.loop)


@functools.cache
def sum_runner(components: int) -> Any:
    from pymc_xbx.numerics.quadrature.components import log_weighted_sum

    inputs = types.UniTuple(native.VECTOR, 2 + 3 * components)
    return compiled.cached(log_weighted_sum, types.float64[:, ::1](*[types.int64] * 5, inputs))


def bind_weighted_sum(components: int) -> functools.partial:
    """`components.log_weighted_sum` as a function of the size and the vectors, ready to call."""
    kernels, table = (_shared_nodes().address, Kernel("logpdf").bind().args[0]), full_table()
    return functools.partial(sum_runner(components), *kernels, table.ctypes.data, table.size)


def _evaluate(run: Callable, outputs: int, *inputs: ArrayLike) -> NDArray:
    arrays = [np.asarray(x, dtype=np.float64) for x in inputs]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    out = np.empty((outputs, int(np.prod(shape))))
    chunks = np.nditer(
        arrays, ["external_loop", "buffered", "zerosize_ok"], order="C", buffersize=_CHUNK
    )
    start = 0
    for chunk in chunks:
        part = np.empty((outputs, len(chunk[0])))
        run(*chunk, part)
        out[:, start : start + part.shape[1]] = part
        start += part.shape[1]
    return out.reshape(outputs, *shape)
