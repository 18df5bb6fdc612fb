"""A numba type that holds eight doubles and maps onto the processor's vector registers.

A kernel treats one row in each lane and reads like scalar code. Spelling the vectors out, and
not leaving them to the loop vectoriser, keeps loops with data-dependent exits vectorised.
LLVM splits the vectors on processors with narrower registers.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

inline = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
# Merged into its caller before LLVM sees it: every compiled level of calls optimises all the code
# beneath it again, so the levels above the quadrature rules would triple the time to compile.
merged = njit(inline="always")
routine = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_WORDS = ir.VectorType(_INT64, WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_lanes, _mask = _LanesType("Lanes"), _MaskType("Mask")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Repeat any scalar among the values across the lanes."""
    wide = []
    for kind, value in zip(kinds, values, strict=True):
        if kind not in (_lanes, _mask):
            scalar = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(None), scalar, _INT32(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))
        wide.append(value)
    return wide


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, sig, args: emit(
        builder, *_widen(context, builder, sig.args, args)
    )


def _binary(op: Any, emit: Callable[..., Any], operand: Any, result: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        return result if operand in (left, right) else None

    type_callable(op)(lambda context: typer)
    own = type(operand)
    for pair in ((own, own), (own, types.Number), (types.Number, own)):
        lower_builtin(op, *pair)(_lowering(emit))


def _unary(op: Any, emit: Callable[..., Any], operand: Any) -> None:
    type_callable(op)(lambda context: lambda value: operand if value == operand else None)
    lower_builtin(op, type(operand))(_lowering(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    # Fused multiply-adds are the only liberty: infinities and NaN keep their meaning.
    return lambda builder, x, y: getattr(builder, name)(x, y, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(symbol, x, y)


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [x])

    return emit


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _binary(getattr(operator, _prefix + _name), _arithmetic(_code), _lanes, _lanes)
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _binary(getattr(operator, _name), _comparison(_code), _lanes, _mask)
_binary(operator.and_, lambda builder, x, y: builder.and_(x, y), _mask, _mask)
_binary(operator.or_, lambda builder, x, y: builder.or_(x, y), _mask, _mask)
_unary(operator.invert, lambda builder, x: builder.xor(x, _BITS([1] * WIDTH)), _mask)
_unary(operator.neg, lambda builder, x: builder.fsub(_DOUBLES([-0.0] * WIDTH), x), _lanes)
_unary(abs, _llvm("fabs"), _lanes)


@intrinsic
def splat(typing: Any, x: Any) -> Any:
    """The same number in every lane."""
    return _lanes(x), _lowering(lambda builder, x: x)


@intrinsic
def sqrt(typing: Any, x: Any) -> Any:
    return _lanes(x), _lowering(_llvm("sqrt"))


@intrinsic
def where(typing: Any, mask: Any, x: Any, y: Any) -> Any:
    return _lanes(mask, x, y), _lowering(lambda builder, mask, x, y: builder.select(mask, x, y))


def _extreme(symbol: str) -> Callable[..., Any]:
    return _lowering(lambda builder, x, y: builder.select(builder.fcmp_ordered(symbol, x, y), x, y))


@intrinsic
def maximum(typing: Any, x: Any, y: Any) -> Any:
    """The larger of the two, and ``y`` where ``x`` is NaN."""
    return _lanes(x, y), _extreme(">")


@intrinsic
def minimum(typing: Any, x: Any, y: Any) -> Any:
    """The smaller of the two, and ``y`` where ``x`` is NaN."""
    return _lanes(x, y), _extreme("<")


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """The mask as an integer with one bit for each lane: zero if no lane is set."""

    def emit(builder: Any, mask: Any) -> Any:
        return builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), _INT64)

    return types.int64(mask), _lowering(emit)


def _words(value: int) -> Any:
    return _WORDS([value] * WIDTH)


@intrinsic
def power_of_two(typing: Any, shifted: Any) -> Any:
    """``2 ** k``, given ``k + 1.5 * 2 ** 52``, whose low bits are the integer ``k``."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.bitcast(x, _WORDS), _words(1023))
        return builder.bitcast(builder.shl(biased, _words(52)), _DOUBLES)

    return _lanes(shifted), _lowering(emit)


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """``(m, k)`` with ``x = m * 2 ** k`` and ``m`` within a factor ``sqrt(2)`` of 1."""
    one, root_half, two_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000

    def emit(builder: Any, x: Any) -> Any:
        word = builder.add(builder.bitcast(x, _WORDS), _words(one - root_half))
        m = builder.add(builder.and_(word, _words(2**52 - 1)), _words(root_half))
        k = builder.bitcast(builder.or_(builder.lshr(word, _words(52)), _words(two_52)), _DOUBLES)
        k = builder.fsub(k, _DOUBLES([2.0**52 + 1023] * WIDTH))
        return cgutils.pack_array(builder, [builder.bitcast(m, _DOUBLES), k])

    return types.UniTuple(_lanes, 2)(x), _lowering(emit)


def _element(context: Any, builder: Any, kind: Any, array: Any, index: Any, pointee: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


@intrinsic
def load(typing: Any, array: Any, start: Any) -> Any:
    """Consecutive elements of a contiguous array, from the flat position ``start``."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_element(context, builder, array, args[0], args[1], _DOUBLES), align=8)

    return _lanes(array, types.int64), codegen


@intrinsic
def store(typing: Any, array: Any, start: Any, x: Any) -> Any:
    """Write the lanes to a contiguous array, from the flat position ``start``."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], _element(context, builder, array, args[0], args[1], _DOUBLES), 8)

    return types.void(array, types.int64, x), codegen


def _addresses(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    address, stride, rows, start = args[:4]
    for lane in range(WIDTH):
        index = builder.add(start, _INT64(lane))
        row = builder.load(_element(context, builder, sig.args[2], rows, index, _INT64))
        place = builder.add(address, builder.mul(row, stride))
        yield _INT32(lane), builder.inttoptr(place, ir.DoubleType().as_pointer())


@intrinsic
def gather(typing: Any, address: Any, stride: Any, rows: Any, start: Any) -> Any:
    """The doubles at ``address + stride * rows[start + lane]``."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        result = _DOUBLES(None)
        for lane, pointer in _addresses(context, builder, sig, args):
            result = builder.insert_element(result, builder.load(pointer, align=1), lane)
        return result

    return _lanes(types.int64, types.int64, rows, types.int64), codegen


@intrinsic
def scatter(typing: Any, address: Any, stride: Any, rows: Any, start: Any, x: Any) -> Any:
    """The reverse of `gather`."""

    def codegen(context: Any, builder: Any, sig: Any, args: Any) -> None:
        for lane, pointer in _addresses(context, builder, sig, args):
            builder.store(builder.extract_element(args[4], lane), pointer)

    return types.void(types.int64, types.int64, rows, types.int64, x), codegen
