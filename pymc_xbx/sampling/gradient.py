"""PyTensor graphs as C functions: a whole model's log-density, or a piece that many models share.

nutpie's own route compiles five functions, and two of them anew in every process. Its route for
Python functions compiles none, but makes the chains queue for the GIL.
"""

import contextlib
import itertools
import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.errors import NumbaError, TypingError
from pymc import pytensorf
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Op, Variable, ancestors
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_xbx.sampling import native
from pymc_xbx.sampling.native import FAILED, NativeDensity, finish, floats
from pymc_xbx.sampling.uncached import without_marks
from pymc_xbx.sampling.vector import Vector

NO_GRADIENT = (NotImplementedError, NullTypeGradError)
_MOST_AXES = 4  # a constant of so few whole numbers is a shape, or an order of axes
# `_whole` and `_piece` are copied for each graph, with these names bound.
_function: Callable
_sizes: tuple[int, ...]


class CannotCompileError(Exception):
    """A graph has an op with no gradient, or with no form in numba."""


def _whole(size: int, z: int, slope: int, value: int, data: int) -> int:
    try:
        logp, gradient = _function(floats(z, size), floats(data, _sizes[0]))  # noqa: F821
    except Exception:  # numba can catch nothing narrower
        return FAILED
    result = floats(slope, size)
    for k in range(size):
        result[k] = gradient[k]
    return finish(logp.item(), result, value)


def _piece(size: int, varying: int, shared: int, data: int, out: int) -> int:
    inputs = floats(varying, (_sizes[0], size)), floats(shared, _sizes[1])  # noqa: F821
    try:
        (values,) = _function(inputs[0], inputs[1], floats(data, (_sizes[2], size)))  # noqa: F821
    except Exception:
        return FAILED
    result = floats(out, len(values))
    for k in range(len(values)):
        result[k] = values[k]
    return 0


def _jitted(inputs: list[TensorVariable], outputs: list[TensorVariable]) -> Dispatcher:
    return pytensorf.compile(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn


def _exact_maths() -> contextlib.AbstractContextManager:
    """With fast maths, fresh code and cached code round differently, and a seed repeats no fit."""
    return pytensor.config.change_flags(numba__fastmath=False)


def _is_data(x: Variable) -> bool:
    """Whether it may come from the rows, or may change."""
    if isinstance(x, TensorConstant):
        return x.data.size > (1 if x.dtype.startswith("float") else _MOST_AXES)
    return isinstance(x, SharedVariable) and isinstance(x, TensorVariable)


def whole_density(vector: Vector) -> NativeDensity:
    """That of any model. All arrays reach it in one vector, so that its code holds no row."""
    from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

    model, z = vector.model, pt.tensor("z", dtype="float64", shape=(vector.size,))
    parts = {}
    for x, places in zip(model.value_vars, vector.places.values(), strict=True):
        first = int(places.flat[0])
        part = z[first : first + places.size].reshape(places.shape) if places.ndim else z[first]
        parts[x] = part.astype(x.dtype)
    logp = pytensorf.rewrite_pregrad(
        without_marks(graph_replace(model.logp(), parts, strict=False))
    )
    try:
        outputs = [logp, pt.grad(logp, z)]
    except NO_GRADIENT as error:
        raise CannotCompileError(f"the model has no gradient ({error!r})") from error

    sources = list(filter(_is_data, ancestors(outputs)))
    arrays = [x.get_value() if isinstance(x, SharedVariable) else x.data for x in sources]
    ends = np.cumsum([0, *(x.size for x in arrays)]).tolist()
    data = pt.tensor("data", dtype="float64", shape=(ends[-1],))
    parts = {
        source: data[ends[k] : ends[k + 1]].reshape(x.shape).astype(source.dtype)
        for k, (source, x) in enumerate(zip(sources, arrays, strict=True))
    }
    outputs = graph_replace(outputs, parts) if parts else outputs
    try:
        with model, _exact_maths():  # the model says whether to check the parameters' bounds
            jitted = _jitted([z, data], outputs)
            key = CACHED_SRC_FUNCTIONS.get(jitted.py_func)
            description = key and f"{key} {ends[-1]}"
            code = native.compile_function(
                _whole, description, _function=jitted, _sizes=(ends[-1],)
            )
    except (NotImplementedError, NumbaError) as error:
        raise CannotCompileError(f"numba cannot compile the model ({error!r})") from error
    values = np.concatenate([*map(np.ravel, arrays), np.zeros(1)], dtype=float)
    return NativeDensity(vector.size, code, values)


Formula = Callable[
    [list[TensorVariable], list[TensorVariable], list[TensorVariable]], list[TensorVariable]
]


@dataclass(frozen=True)
class _Piece:
    code: CFunc
    ops: list[Op]  # those that call this package's kernels by name


_PIECES: dict[str, _Piece] = {}


def _stored_piece(description: str, sizes: tuple[int, int, int]) -> _Piece | None:
    try:
        ops = pickle.loads(_ops_file(description).read_bytes())
    except Exception:  # it is absent, or damaged in any way
        return None
    for op in ops:  # before any code that calls them is loaded
        op.link_kernels()
    try:  # with no function to call, only the cache can supply the code
        return _Piece(
            native.compile_function(_piece, description, _function=None, _sizes=sizes), ops
        )
    except TypingError:
        return None


def _ops_file(description: str) -> Path:
    return pytensor.config.base_compiledir / "numba" / f"xbx-{native.cache_key(description)}.ops"


def _new_piece(description: str, sizes: tuple[int, int, int], formula: Formula) -> _Piece:
    shapes = (sizes[0], None), (sizes[1],), (sizes[2], None)
    inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
    parts = [[x[k] for k in range(size)] for x, size in zip(inputs, sizes, strict=True)]
    # PyMC may copy a graph to find its density. Only the roots then stay what they were.
    roots = [[x.type() for x in each] for each in parts]
    # In a model of its own, as the caller's might have switched off the checks of parameters.
    with pm.Model(model=None), _exact_maths():
        joined = pt.concatenate([pt.atleast_1d(x) for x in formula(*roots)])
        pairs = zip(itertools.chain(*roots), itertools.chain(*parts), strict=True)
        joined = graph_replace(joined, dict(pairs), strict=False)
        ops = {
            x.owner.op
            for x in ancestors([joined])
            if x.owner and hasattr(x.owner.op, "link_kernels")
        }
        jitted = _jitted(inputs, [joined])
        code = native.compile_function(_piece, description, _function=jitted, _sizes=sizes)
    path = _ops_file(description)
    with contextlib.suppress(OSError):  # the next process then compiles it again
        (partial := path.with_suffix(f".{os.getpid()}")).write_bytes(pickle.dumps(list(ops)))
        partial.replace(path)
    return _Piece(code, list(ops))


def piece(description: str, sizes: tuple[int, int, int], formula: Formula) -> CFunc:
    """A formula over any number of rows, compiled once on a machine.

    It takes three lists with these sizes: of vectors, of numbers, and of vectors of data. Its
    results are written one after another. The description must hold all else that it depends on.
    """
    description = f"{description} {sizes}"
    if description not in _PIECES:
        stored = _stored_piece(description, sizes)
        _PIECES[description] = stored or _new_piece(description, sizes, formula)
    for op in _PIECES[description].ops:
        op.link_kernels()
    return _PIECES[description].code


def with_gradient(logp: TensorVariable, inputs: list[TensorVariable]) -> list[TensorVariable]:
    logp = pytensorf.rewrite_pregrad(logp)
    return [logp, *pt.grad(logp, inputs, disconnected_inputs="ignore")]  # as for a flat prior
