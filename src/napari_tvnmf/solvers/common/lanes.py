"""A vector of 64 bytes as a value in kernels: 8 float64 lanes, or 16 float32.

The compiler vectorises long loops by itself, but not one over a pixel's few abundances. Lanes take
`+ - * /`, with each other or with a number, and LLVM maps them to the processor's own vectors.
Each operation is a numba intrinsic: a function of its arguments' types that returns its signature,
and a function that generates its code from `call` = (context, builder, signature, arguments).
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_tvnmf.solvers.common.threads import kernel_part

DOUBLE_LANES = 8
SINGLE_LANES = 16

_INT32 = ir.IntType(32)
_declare: Any = intrinsic


def whole_lanes(count: int, lanes: int = DOUBLE_LANES) -> int:
    """`count`, rounded up. The caller pads its arrays, since no load or store is checked."""
    return math.ceil(count / lanes) * lanes


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.vector = ir.VectorType(ir.DoubleType(), DOUBLE_LANES)
        if dtype == types.float32:
            self.vector = ir.VectorType(ir.FloatType(), SINGLE_LANES)
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.vector)


def _among(*kinds: types.Type) -> _Lanes | None:
    """The type of the lanes among these arguments, if the others are numbers or the same."""
    lanes = {kind for kind in kinds if not isinstance(kind, types.Number)}
    kind = lanes.pop() if len(lanes) == 1 else None
    return kind if isinstance(kind, _Lanes) else None


def _spread(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, count)(None))


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors of the result's type, with each number in every lane."""
    lanes, vectors = signature.return_type, []
    for kind, value in zip(signature.args, arguments, strict=True):
        if kind != lanes:
            number = context.cast(builder, value, kind, lanes.dtype)
            value = _spread(builder, number, lanes.vector.count)
        vectors.append(value)
    return vectors


def _define_operator(name: str, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _vectors(context, builder, signature, arguments)
        return getattr(builder, instruction)(*vectors, flags=("contract",))

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        type_callable(function)(lambda context: lambda left, right: _among(left, right))
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *kinds)(generate)


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(*_names)


def _indices(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    kinds, indices = [signature.args[1]], [arguments[1]]
    if isinstance(kinds[0], types.BaseTuple):
        kinds, indices = [*signature.args[1]], cgutils.unpack_tuple(builder, indices[0])
    return [context.cast(builder, *x, types.intp) for x in zip(indices, kinds, strict=True)]


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind, indices = signature.args[0], _indices(context, builder, signature, arguments)
    assert kind.layout == "C"
    array = context.make_array(kind)(context, builder, arguments[0])
    first = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(first, _Lanes(kind.dtype).vector.as_pointer())


@_declare
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """The lanes from `array[index]` on, along the last axis of a C-contiguous array."""

    def generate(*call: Any) -> Any:
        return call[1].load(_address(*call), align=1)

    return _Lanes(array.dtype)(array, index), generate


@_declare
def store(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=1)

    return types.void(array, index, _Lanes(array.dtype)), generate


def _masked(
    name: str, call: tuple[Any, ...], result: ir.Type, before: list[Any], after: list[Any]
) -> Any:
    """LLVM's masked load or store, of the lanes that lie within the array's last axis."""
    context, builder, signature, arguments = call
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    length = cgutils.unpack_tuple(builder, array.shape)[-1]
    room = builder.sub(length, _indices(*call)[-1])
    vector = _Lanes(signature.args[0].dtype).vector
    places = ir.VectorType(room.type, vector.count)([*range(vector.count)])
    inside = builder.icmp_signed("<", places, _spread(builder, room, vector.count))
    operands = [*before, _address(*call), _INT32(1), inside, *after]
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    suffix = f"v{vector.count}{vector.element.intrinsic_name}.p0"
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.{name}.{suffix}")
    return builder.call(function, operands)


@_declare
def _load_last(typing_context: Any, array: Any, index: Any) -> Any:
    lanes = _Lanes(array.dtype)

    def generate(*call: Any) -> Any:
        return _masked("load", call, lanes.vector, [], [lanes.vector(None)])

    return lanes(array, index), generate


@_declare
def _store_last(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def generate(*call: Any) -> None:
        _masked("store", call, ir.VoidType(), [call[3][2]], [])

    return types.void(array, index, _Lanes(array.dtype)), generate


@kernel_part
def load_within(row: Any, first: int) -> Any:
    """`load` from a float32 `row` that is not padded. The lanes beyond its end are zero."""
    return load(row, first) if first + SINGLE_LANES <= len(row) else _load_last(row, first)


@kernel_part
def store_within(row: Any, first: int, lanes: Any) -> None:
    """The reverse of `load_within`."""
    if first + SINGLE_LANES <= len(row):
        store(row, first, lanes)
    else:
        _store_last(row, first, lanes)


@_declare
def filled(typing_context: Any, number: Any) -> Any:
    """Lanes of the number's own type, each of which holds it."""
    return _Lanes(number)(number), lambda *call: _vectors(*call)[0]


@_declare
def if_less(typing_context: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`np.where(left < right, then, otherwise)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", *vectors[:2]), *vectors[2:])

    lanes = _among(left, right, then, otherwise)
    return lanes and (lanes(left, right, then, otherwise), generate)


def _extreme(comparison: str) -> Any:
    def generate(*call: Any) -> Any:
        vectors = _vectors(*call)
        return call[1].select(call[1].fcmp_ordered(comparison, *vectors), *vectors)

    def typing(typing_context: Any, left: Any, right: Any) -> Any:
        lanes = _among(left, right)
        return lanes and (lanes(left, right), generate)

    return _declare(typing)


minimum, maximum = _extreme("<"), _extreme(">")


@_declare
def negative_bits(typing_context: Any, lanes: Any) -> Any:
    """An integer whose bit i says whether lane i is below zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        below = builder.fcmp_ordered("<", arguments[0], lanes.vector(None))
        return builder.zext(builder.bitcast(below, ir.IntType(lanes.vector.count)), ir.IntType(64))

    return types.int64(lanes), generate


@_declare
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, count = arguments[0], lanes.vector.count
        while count := count // 2:
            runs = (ir.VectorType(_INT32, count)([*range(i, i + count)]) for i in (0, count))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, run) for run in runs))
        return builder.extract_element(vector, _INT32(0))

    return lanes.dtype(lanes), generate
