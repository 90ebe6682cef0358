"""The vectors of `simd` as LLVM vectors, which LLVM maps onto whatever registers the processor has.

Widths and array layouts are checked when a kernel is compiled, and bounds only with ``NUMBA_BOUNDSCHECK=1``.
Each of Numba's internals is looked up on import, so that `simd` can fall back if one is gone.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core.base import BaseContext
from numba.core.callconv import CPUCallConv
from numba.core.cgutils import get_item_pointer, get_or_insert_function, unpack_tuple
from numba.core.errors import TypingError
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # Kernels call these without their first parameter.
_FAST = ("contract", "reassoc")

# Numba passes instances of these classes to the code below only when it compiles, which is too late to fall back.
for _name in ("cast", "enable_boundscheck", "get_dummy_value", "get_value_type", "make_array", "make_tuple"):
    getattr(BaseContext, _name)
_ = CPUCallConv.return_user_exc


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        if width < 1 or width & (width - 1):
            raise TypingError(f"A vector's width must be a power of two, not {width}.")
        self.width = width
        super().__init__(f"Lanes({width})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any, lanes: Lanes, checked: bool = True) -> Any:
    """The address of the vector that starts at ``array[index]``, where the index is a number or a tuple."""
    index = unpack_tuple(builder, values[1]) if kinds[0].ndim > 1 else [values[1]]
    array = context.make_array(kinds[0])(context, builder, values[0])
    if checked and context.enable_boundscheck:
        _check_bounds(context, builder, index, unpack_tuple(builder, array.shape), lanes.width)
    pointer = get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(pointer, context.get_value_type(lanes).as_pointer())


def _check_bounds(context: Any, builder: Any, index: Any, shape: Any, width: int) -> None:
    last = builder.add(index[-1], index[-1].type(width - 1))
    for place, length in [*zip(index, shape, strict=True), (last, shape[-1])]:
        # Compared without their signs, negative places are out of bounds too.
        with builder.if_then(builder.icmp_unsigned(">=", place, length), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))


def _of_width(width: Any) -> Lanes:
    if not isinstance(width, types.IntegerLiteral):
        raise TypingError("A vector's width must be a constant.")
    return Lanes(width.literal_value)


def _require_dense(array: Any, index: Any) -> None:
    if array.dtype != types.float64 or array.layout != "C":
        raise TypingError(f"Vectors need a C-contiguous array of float64, not {array}.")
    if array.ndim != (len(index) if isinstance(index, types.BaseTuple) else 1):
        raise TypingError(f"{index} is not one place for each axis of {array}.")


def _require_one_width(*kinds: Any) -> None:
    if len({kind.width for kind in kinds if isinstance(kind, Lanes)}) > 1:
        raise TypingError(f"Vectors must be of one width, not {kinds}.")


def _shuffle(builder: Any, first: Any, second: Any, places: Any) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), [*places])
    )


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    if kind == lanes:
        return value
    blank = ir.Constant(context.get_value_type(lanes), None)
    first = builder.insert_element(
        blank, context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    )
    return _shuffle(builder, first, blank, [0] * lanes.width)


@intrinsic(prefer_literal=True)
def zeros(typing: Any, width: Any) -> Any:
    """``width`` is a constant, and a power of two."""
    lanes = _of_width(width)
    return lanes(width), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, width: Any) -> Any:
    """``width`` entries along the last axis, from ``array[index]`` on."""
    _require_dense(array, index)
    lanes = _of_width(width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, values, lanes), align=8)

    return lanes(array, types.unliteral(index), width), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    _require_dense(array, index)
    if not array.mutable:
        raise TypingError("A vector cannot be stored in a read-only array.")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature.args, values, lanes), align=8)
        return context.get_dummy_value()

    return types.none(array, index, lanes), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start bringing the cache line of ``array[index]`` from memory. Out of bounds, it does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(
            _pointer(context, builder, signature.args, values, Lanes(1), checked=False),
            ir.IntType(8).as_pointer(),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[ir.IntType(32)] * 3])
        read, level_two, data = map(ir.IntType(32), (0, 2, 1))
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, read, level_two, data])
        return context.get_dummy_value()

    return types.none(array, index), emit


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], lanes.width
        while width := width // 2:
            halves = (_shuffle(builder, vector, vector, range(at, at + width)) for at in (0, width))
            vector = builder.fadd(*halves, flags=_FAST)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(lanes), emit


@intrinsic
def positive_part(typing: Any, lanes: Any) -> Any:
    """Each lane if it is above zero, else zero: also for NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        blank = ir.Constant(context.get_value_type(lanes), None)
        return builder.select(builder.fcmp_ordered(">", values[0], blank), values[0], blank)

    return lanes(lanes), emit


@intrinsic
def count_above(typing: Any, lanes: Any, level: Any) -> Any:
    """How many lanes exceed ``level``, which is a float or a vector."""
    _require_one_width(lanes, level)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _spread(context, builder, values[1], level, lanes))
        return builder.zext(builder.ctpop(builder.bitcast(above, ir.IntType(lanes.width))), ir.IntType(64))

    return types.int64(lanes, level), emit


@intrinsic
def bits_above(typing: Any, lanes: Any, level: Any) -> Any:
    """The integer whose bit i tells whether lane i exceeds ``level``."""
    _require_one_width(lanes, level)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _spread(context, builder, values[1], level, lanes))
        return builder.zext(builder.bitcast(above, ir.IntType(lanes.width)), ir.IntType(64))

    return types.int64(lanes, level), emit


@intrinsic
def only(typing: Any, lanes: Any, bits: Any) -> Any:
    """The lanes whose bits are set, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.trunc(values[1], ir.IntType(lanes.width))
        chosen = builder.bitcast(mask, ir.VectorType(ir.IntType(1), lanes.width))
        return builder.select(chosen, values[0], ir.Constant(context.get_value_type(lanes), None))

    return lanes(lanes, types.int64), emit


@intrinsic
def transpose(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the 4×4 matrix with these rows."""
    _require_one_width(a, b, c, d, Lanes(4))

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        halves = [
            [_shuffle(builder, rows[at], rows[at + 1], (j, j + 4, j + 2, j + 6)) for at in (0, 2)]
            for j in (0, 1)
        ]
        columns = [
            _shuffle(builder, top, bottom, (j, j + 1, j + 4, j + 5)) for j in (0, 2) for top, bottom in halves
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(a, 4)(a, b, c, d), emit


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def _(typing: Any) -> Any:
        def result(left: Any, right: Any) -> Lanes | None:
            _require_one_width(left, right)
            return right if isinstance(right, Lanes) and isinstance(left, Lanes | types.Float) else None

        return result

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, types.Float, Lanes)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = _spread(context, builder, values[0], signature.args[0], signature.return_type)
        return getattr(builder, instruction)(left, values[1], flags=_FAST)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
