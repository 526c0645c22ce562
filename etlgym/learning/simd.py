"""SIMD vectors with one lane for each joint, for compiled code. Uncompiled, they are numpy arrays.

They have +, −, * and /, where a float applies to every lane.
Each lane is rounded as a scalar would be, so results are the same on every processor: LLVM splits
a vector that is wider than the registers. Code is compiled once for each number of lanes.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from etlgym.base.compiled import compiled_as
from etlgym.base.records import Array, Records, Vector

Lanes: TypeAlias = Array
#: An array of `Lanes`. Python reads it as floats, with a last axis of lanes, by `array["lanes"]`.
LanesArray: TypeAlias = Records

_CACHE_LINE_BYTES = 64


def lane_count(joints: int) -> int:
    """The joints, rounded up to fill whole registers. The spare lanes compute on zeros."""
    return 1 if joints == 1 else (joints + 3) // 4 * 4


def allocate(shape: tuple[int, ...], joints: int) -> LanesArray:
    """Zeros, aligned with the cache lines, since a load across two of them takes twice as long."""
    kind = np.dtype([("lanes", float, (lane_count(joints),))], align=True)
    memory = np.zeros(math.prod(shape) * kind.itemsize + _CACHE_LINE_BYTES, np.uint8)
    return np.ndarray(shape, kind, memory, offset=-memory.ctypes.data % _CACHE_LINE_BYTES)


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.count = count


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.count))


# The numba type of a result, from those of the arguments.


def _entry_type(array: Any, *_others: Any) -> Any:
    return _LanesType(array.dtype.size // 8)


def _operand_type(*operands: Any) -> Any:
    return next((each for each in operands if isinstance(each, _LanesType)), None)


# Each `_emit_` function builds the LLVM instructions of the function that follows it.


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    entry = builder.gep(start, [index], inbounds=True)
    return builder.bitcast(entry, vector.as_pointer())


def _broadcast(builder: Any, value: Any, vector: Any) -> Any:
    if value.type == vector:
        return value
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (array, index), vector = arguments, context.get_value_type(signature.return_type)
    address = _address(context, builder, signature.args[0], array, index, vector)
    return builder.load(address, align=8)


@compiled_as(_entry_type, _emit_load)
def load(array: LanesArray, index: int) -> Lanes:
    """An entry of a contiguous array. The index cannot be negative."""
    return np.array(array["lanes"][index])


def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, index, values = arguments
    address = _address(context, builder, signature.args[0], array, index, values.type)
    builder.store(values, address, align=8)
    return context.get_dummy_value()


@compiled_as(lambda *_types: types.none, _emit_store)
def store(array: LanesArray, index: int, values: Lanes) -> None:
    array["lanes"][index] = values


def _emit_pack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector, first = context.get_value_type(signature.return_type), cgutils.intp_t(0)
    address = _address(context, builder, signature.args[1], arguments[1], first, vector)
    return builder.load(address, align=8)


@compiled_as(_entry_type, _emit_pack)
def pack(like: LanesArray, field: Vector) -> Lanes:
    """A record's `PER_JOINT` field, with as many lanes as the entries of `like`."""
    return field[: like["lanes"].shape[-1]].copy()


def _emit_unpack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _emit_store(context, builder, signature, (arguments[0], cgutils.intp_t(0), arguments[1]))


@compiled_as(lambda *_types: types.none, _emit_unpack)
def unpack(field: Vector, values: Lanes) -> None:
    """Write the lanes at the start of a record's `PER_JOINT` field."""
    field[: len(values)] = values


def _emit_zeros(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant_null(signature.return_type)


@compiled_as(_entry_type, _emit_zeros)
def zeros(like: LanesArray) -> Lanes:
    return np.zeros(like["lanes"].shape[-1])


def _emit_maximum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    values, lowest = arguments[0], _broadcast(builder, arguments[1], arguments[0].type)
    return builder.select(builder.fcmp_ordered("<", values, lowest), lowest, values)


@compiled_as(_operand_type, _emit_maximum)
def maximum(values: Lanes, lowest: float) -> Lanes:
    return np.maximum(values, lowest)


def _emit_call(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        kind, full_name = ir.FunctionType(vector, [vector]), f"{name}.v{vector.count}f64"
        function = cgutils.get_or_insert_function(builder.module, kind, full_name)
        return builder.call(function, arguments)

    return emit


@compiled_as(_operand_type, _emit_call("llvm.sqrt"))
def sqrt(values: Lanes) -> Lanes:
    return np.sqrt(values)


@compiled_as(_operand_type, _emit_call("llvm.rint"))
def rint(values: Lanes) -> Lanes:
    return np.rint(values)


def _emit_power_of_two(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Adding 2⁵² moves n + 1023 to the lowest bits, and a shift moves it to the exponent's."""
    vector = arguments[0].type
    integers = ir.VectorType(ir.IntType(64), vector.count)
    bits = builder.bitcast(builder.fadd(arguments[0], vector(2.0**52 + 1023)), integers)
    return builder.bitcast(builder.shl(bits, integers(52)), vector)


@compiled_as(_operand_type, _emit_power_of_two)
def power_of_two(exponents: Lanes) -> Lanes:
    """2ⁿ for whole numbers from −1022 to 1023."""
    return np.ldexp(1.0, exponents.astype(np.int32))


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        operands = (_broadcast(builder, each, vector) for each in arguments)
        return getattr(builder, instruction)(*operands)

    type_callable(operation)(lambda _context: lambda a, b: _operand_type(a, b))
    for kinds in (_LanesType, _LanesType), (_LanesType, types.float64), (types.float64, _LanesType):
        lower_builtin(operation, *kinds)(emit)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")
