"""The compiled kernels as functions of arrays that broadcast."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numba import types
from numpy.typing import ArrayLike, NDArray
from scipy import linalg, special

from pymc_xbx.limits import QUADRATURE
from pymc_xbx.numerics import limits
from pymc_xbx.numerics.quadrature.tables import exact_table, full_table
from pymc_xbx.numerics.simd import compiled, native, tasks

OUTPUTS = 5
RELATIVE_STEP = 1e-4  # of the differences of a gradient that give second derivatives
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
        QUADRATURE.check("quadrature", int(quadrature), "Leave it out, for the exact integral.")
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
def _task(name: str) -> Any:
    from pymc_xbx.numerics.curves.scores import score_rows
    from pymc_xbx.numerics.quadrature import cells, components, shared_nodes

    if name == "shared_nodes":
        return compiled.kernel(name, shared_nodes.loop)
    functions = {"cells": cells.log_cells, "curves": score_rows, "sum": components.log_weighted_sum}
    return compiled.task(functions[name])


@functools.cache
def task_runner(vectors: int) -> Any:
    """`tasks.run`, compiled for so many vectors."""
    links, out = types.Array(types.int64, 1, "C", readonly=True), types.float64[:, ::1]
    inputs = types.UniTuple(native.VECTOR, vectors)
    return compiled.cached(tasks.run, types.boolean(links, types.int64, inputs, out))


@dataclass(frozen=True)
class Scores:
    """Log-likelihoods with their gradient, as a function of ``(low, high, mu, phi, nu)``.

    They are those of cells as in `quadrature.cells`, or else the density at ``low``. Large sets of
    rows that differ in ``mu`` alone may share `curves`. See `Kernel` for the order.

    With several components the exceedance is integrated exactly, and ``mu`` and ``phi`` give way
    to each component's weight, ``mu`` and ``phi``, after ``nu``. See `quadrature.components`.
    """

    of_cells: bool
    order: int | None = None
    components: int = 1
    has_curves: bool = True

    @property
    def inputs(self) -> int:
        return 5 if self.components == 1 else 3 + 3 * self.components

    @property
    def outputs(self) -> int:
        """The value, and its derivative in each input after ``high``."""
        return self.inputs - 1

    @property
    def means(self) -> range:
        """The place of each component's ``mu`` among the inputs."""
        return range(2 if self.components == 1 else 4, self.inputs, 3)

    @functools.cache  # noqa: B019 (compiled code keeps the address, so it must never be freed)
    def links(self) -> NDArray:
        """The addresses that its tasks begin with."""
        density, links = Kernel("logpdf", self.order), np.zeros(tasks.LINKS, np.int64)
        table = density.table if self.components == 1 else full_table()
        links[[tasks.TABLE, tasks.TABLE_SIZE]] = table.ctypes.data, table.size
        links[tasks.DENSITY] = _compiled(density.name).address
        if self.of_cells:
            links[tasks.TAIL] = _compiled(Kernel("logcdf", self.order).name).address
            links[[tasks.CELLS, tasks.CODE]] = _task("cells").address
        if self.has_curves:
            links[[tasks.CURVES, tasks.CODE]] = _task("curves").address
        if self.components > 1:
            links[tasks.SHARED] = _task("shared_nodes").address
            links[tasks.CODE] = _task("sum").address
        return links

    def bind(self) -> Callable[..., bool]:
        """A function of the vectors and the array to fill. See `tasks.run`."""
        native.configure_threads()
        run, links = task_runner(self.inputs), self.links()
        return lambda *arrays: run(links, -1, arrays[:-1], arrays[-1])

    def with_gradient(self, low: ArrayLike, high: ArrayLike, *params: ArrayLike) -> NDArray:
        """The outputs, stacked."""
        is_small = np.broadcast(low, high, *params).size < limits.FEWEST_FOR_CURVES[self.of_cells]
        if self.components == 1 and (is_small or not self.has_curves):  # and so compiles less
            if not self.of_cells:
                return _evaluate(Kernel("logpdf", self.order).bind(), 4, low, *params)
            return _evaluate(replace(self, has_curves=False).bind(), 4, low, high, *params)
        return _evaluate(self.bind(), self.outputs, low, high, *params)


_are_values_on_curves = contextvars.ContextVar("are_values_on_curves", default=False)


@contextlib.contextmanager
def values_on_curves() -> Iterator[None]:
    """Let `log_density` and `log_cell` use curves too.

    A row's last digits then depend on the other rows. That does no harm in a sum or a likelihood,
    but it would in a difference quotient, or in a quantile that must agree with its tail.
    """
    token = _are_values_on_curves.set(True)
    try:
        yield
    finally:
        _are_values_on_curves.reset(token)


def log_density(order: int | None, y: ArrayLike, *params: ArrayLike) -> NDArray:
    if _are_values_on_curves.get():
        return Scores(False, order).with_gradient(y, 0.0, *params)[0]
    return Kernel("logpdf", order)(y, *params)


def log_cell(order: int | None, low: ArrayLike, high: ArrayLike, *params: ArrayLike) -> NDArray:
    scores = Scores(True, order, has_curves=_are_values_on_curves.get())
    return scores.with_gradient(low, high, *params)[0]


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
        run(
            *(x[:1] if array.size == 1 else x for x, array in zip(chunk, arrays, strict=True)), part
        )
        out[:, start : start + part.shape[1]] = part
        start += part.shape[1]
    return out.reshape(outputs, *shape)
