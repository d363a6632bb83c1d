"""Sixteen float32 numbers that a kernel treats as one, so that its loops always vectorise.

`+ - * / < >`, `min`, `max`, `sqrt` and `where` work lane by lane, and a plain number stands for
itself in every lane. LLVM maps each to the widest instructions that the processor has. All of
this exists only inside kernels. Numba does not notice edits here: clear its cache after one.
"""
# mypy: allow-untyped-calls

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from kinewave.kernels.compile import inlined

WIDTH = 16
Lanes: TypeAlias = Any
LaneArray: TypeAlias = Any  # an array whose items are Lanes

# An intrinsic is called without its first parameter, which mypy cannot follow.
_intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

_INDEX = ir.IntType(32)
_FLOATS, _FLAGS, _INDICES = (
    ir.VectorType(item, WIDTH) for item in (ir.FloatType(), ir.IntType(1), _INDEX)
)
_EACH = range(WIDTH)
_FAST = ("contract",)  # a product and a sum may be fused


class _Vector(types.Type):
    pass


_LANES, _MASK = _Vector("kinewave.Lanes"), _Vector("kinewave.Mask")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _FLOATS if kind == _LANES else _FLAGS)


def _repeated(builder: Any, value: Any) -> Any:
    nothing = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    single = builder.insert_element(nothing, value, _INDEX(0))
    return builder.shuffle_vector(single, nothing, _INDICES(None))


def _call(builder: Any, name: str, returns: Any, *values: Any) -> Any:
    kind = ir.FunctionType(returns, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _lanewise(build: Callable[..., Any], returns: _Vector, *given: Any) -> Any:
    """The signature and the code of `build(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value
            if isinstance(kind, _Vector)
            else _repeated(builder, context.cast(builder, value, kind, types.float32))
            for kind, value in zip(given, values, strict=True)
        ]
        return build(builder, *vectors)

    return returns(*given), generate


def _define(functions: list[Any], build: Callable[..., Any], returns: _Vector = _LANES) -> None:
    apply = _intrinsic(lambda _, a, b: _lanewise(build, returns, a, b))
    for function in functions:
        overload(function)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


def _less(builder: Any, a: Any, b: Any) -> Any:
    return builder.fcmp_ordered("<", a, b)


_define([operator.add, operator.iadd], lambda make, a, b: make.fadd(a, b, flags=_FAST))
_define([operator.sub, operator.isub], lambda make, a, b: make.fsub(a, b, flags=_FAST))
_define([operator.mul, operator.imul], lambda make, a, b: make.fmul(a, b, flags=_FAST))
_define([operator.truediv], lambda make, a, b: make.fdiv(a, b))
_define([operator.lt], _less, _MASK)
_define([operator.gt], lambda make, a, b: _less(make, b, a), _MASK)
_define([min], lambda make, a, b: make.select(_less(make, a, b), a, b))
_define([max], lambda make, a, b: make.select(_less(make, b, a), a, b))


@_intrinsic
def filled(_: Any, number: Any) -> Any:
    return _lanewise(lambda make, a: a, _LANES, number)


@_intrinsic
def where(_: Any, mask: Any, then: Any, otherwise: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, _LANES, mask, then, otherwise)


@_intrinsic
def sqrt(_: Any, lanes: Any) -> Any:
    return _lanewise(lambda make, a: _call(make, "llvm.sqrt.v16f32", _FLOATS, a), _LANES, lanes)


@_intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """A whole number with a bit for each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(_MASK), generate


@inlined
def in_any_lane(mask: Any) -> bool:
    return bool(lane_bits(mask))


def _stretch(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    """A pointer to `array[row, column]`, whether all lanes lie within the row, and which do.

    The first two spare most accesses a mask, which is slow without AVX-512.
    """
    if kind.dtype != types.float32 or kind.layout != "C":
        raise TypeError(f"lanes need a C-ordered float32 array, not {kind}")
    view = context.make_array(kind)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, kind, view, [row, column])
    left = builder.trunc(builder.sub(builder.extract_value(view.shape, 1), column), _INDEX)
    is_whole = builder.icmp_signed(">=", left, _INDEX(WIDTH))

    def within() -> Any:
        return builder.icmp_signed("<", _INDICES(list(_EACH)), _repeated(builder, left))

    return builder.bitcast(pointer, _FLOATS.as_pointer()), is_whole, within


@_intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column:column + WIDTH]`, with ones past the end of the row."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, is_whole, within = _stretch(context, builder, array, *values)
        found = cgutils.alloca_once(builder, _FLOATS)
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=4), found)
            with part:
                given = pointer, _INDEX(4), within(), _FLOATS(1.0)
                builder.store(_call(builder, "llvm.masked.load.v16f32.p0", _FLOATS, *given), found)
        return builder.load(found)

    return _LANES(array, types.intp, types.intp), generate


@_intrinsic
def store(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    """Set `array[row, column:column + WIDTH]`, as far as the row goes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, is_whole, within = _stretch(context, builder, array, *values[:3])
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(values[3], pointer, align=4)
            with part:
                given = values[3], pointer, _INDEX(4), within()
                _call(builder, "llvm.masked.store.v16f32.p0", ir.VoidType(), *given)

    return types.void(array, types.intp, types.intp, _LANES), generate


@_intrinsic
def transpose(_: Any, array: Any, first: Any) -> Any:
    """Swap items and lanes in `array[first:first + WIDTH]`, a LaneArray of one dimension."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        places = [builder.gep(data, [builder.add(values[1], values[1].type(i))]) for i in _EACH]
        rows, half = [builder.load(place) for place in places], WIDTH // 2
        zips = [_INDICES([start + i // 2 + i % 2 * WIDTH for i in _EACH]) for start in (0, half)]
        for _round in range(half.bit_length()):  # as riffling a deck of cards does
            rows = [
                builder.shuffle_vector(rows[i], rows[i + half], order)
                for i in range(half)
                for order in zips
            ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place)

    return types.void(array, types.intp), generate


@_intrinsic
def numbers_of(_: Any, array: Any) -> Any:
    """A float32 view of a LaneArray, with the lanes as one more axis."""
    kind = types.Array(types.float32, array.ndim + 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = context.make_array(array)(context, builder, values[0])
        width, size = (context.get_constant(types.intp, x) for x in (WIDTH, 4))
        view = context.make_array(kind)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(lanes.data, ir.FloatType().as_pointer()),
            shape=[*cgutils.unpack_tuple(builder, lanes.shape), width],
            strides=[*cgutils.unpack_tuple(builder, lanes.strides), size],
            itemsize=size,
            meminfo=lanes.meminfo,
        )
        context.nrt.incref(builder, kind, view._getvalue())
        return view._getvalue()

    return kind(array), generate


@_intrinsic
def empty_lanes(_: Any, shape: Any) -> Any:
    """A new LaneArray. `shape` is a tuple."""
    kind = types.Array(_LANES, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        extents = cgutils.unpack_tuple(builder, values[0])
        strides = [context.get_constant(types.intp, 4 * WIDTH)]
        for extent in reversed(extents):
            strides.insert(0, builder.mul(strides[0], extent))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], 4 * WIDTH)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), _FLOATS.as_pointer())
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=data,
            shape=extents,
            strides=strides[1:],
            itemsize=strides[-1],
            meminfo=memory,
        )
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape))), generate
