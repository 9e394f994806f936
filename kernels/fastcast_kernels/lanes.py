"""A Numba type for sixteen doubles that move together, and stack tables of them.

Kernels are written as scalar formulae on `Lanes`, one pixel to a lane. LLVM maps the type onto the
widest registers that the processor has, so vectorisation does not depend on the optimiser. `Lanes`
have +, -, * and /, with each other and with numbers, but no unary minus: write `0.0 - x`.

An `@intrinsic` is called in a kernel without its first argument. Here it receives its arguments' Numba
types, and returns its signature and a function that generates its LLVM code.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16
LINE = 64  # bytes in a line of the processor's cache
Lanes = Any
Table = Any  # from `table` or `scalar_table`

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INT32 = ir.IntType(32)
_MANTISSA_BITS = 52
_BITS_OF_2_TO_52 = (1023 + 52) << _MANTISSA_BITS  # its biased exponent, and a mantissa of 0


class _LanesType(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element = element
        self.width = width
        super().__init__(f"Lanes({width} x {element})")


class _TableType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Table({element})")


_lanes = _LanesType(types.float64, WIDTH)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(
            manager, numba_type, ir.VectorType(manager[numba_type.element].get_value_type(), numba_type.width)
        )


@register_model(_TableType)
class _TableModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, [("data", types.CPointer(numba_type.element)), ("columns", types.int64)])


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """`vector[order]`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, len(order)), order))


def _broadcast(context: Any, builder: Any, value: Any, numba_type: Any, wanted: Any) -> Any:
    """Copy a number to every lane of the `wanted` type. Lanes stay as they are."""
    if isinstance(numba_type, _LanesType):
        return value
    value = context.cast(builder, value, numba_type, wanted.element)
    empty = context.get_value_type(wanted)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _INT32(0)), [0] * wanted.width)


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call, each broadcast to the type that it returns."""
    pairs = zip(values, signature.args, strict=True)
    return [_broadcast(context, builder, value, numba_type, signature.return_type) for value, numba_type in pairs]


def _common(a: Any, b: Any) -> Any:
    """The type of `a + b`, if there are lanes of one type among them."""
    numba_types = {each for each in (a, b) if isinstance(each, _LanesType)}
    return numba_types.pop() if len(numba_types) == 1 else None


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    """Make a Python operator on `Lanes` one LLVM instruction, which may fuse into a multiply-add."""

    @type_callable(operation)
    def _(context: Any) -> Any:
        return _common

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Number)
    @lower_builtin(operation, types.Number, _LanesType)
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _operands(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)


def _elementwise(emit: Callable[..., Any], *numba_types: Any) -> tuple[Any, Any]:
    """An intrinsic that broadcasts its arguments, and returns the `Lanes` of `emit(builder, *vectors)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, values))

    return _lanes(*numba_types), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _elementwise(lambda builder, vector: vector, value)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """√x in each lane."""

    def emit(builder: Any, vector: Any) -> Any:
        function_type = ir.FunctionType(_DOUBLES, [_DOUBLES])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(function, [vector])

    return _elementwise(emit, x)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a < b else otherwise`, lane by lane. A NaN in a or b gives `otherwise`."""

    def emit(builder: Any, left: Any, right: Any, if_true: Any, if_false: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), if_true, if_false)

    return _elementwise(emit, a, b, then, otherwise)


def _shift(instruction: str, x: Any) -> tuple[Any, Any]:
    """An intrinsic that shifts the bits of each double, left or right, by the length of its mantissa."""

    def emit(builder: Any, vector: Any) -> Any:
        bits = getattr(builder, instruction)(builder.bitcast(vector, _INTEGERS), _INTEGERS([_MANTISSA_BITS] * WIDTH))
        return builder.bitcast(bits, _DOUBLES)

    return _elementwise(emit, x)


@intrinsic
def to_exponent(_: Any, x: Any) -> Any:
    """2ⁿ, from a double whose lowest bits hold the biased exponent n + 1023."""
    return _shift("shl", x)


@intrinsic
def from_exponent(_: Any, x: Any) -> Any:
    """2**52 + 1023 + ⌊log₂ x⌋ for a positive x: its biased exponent, moved to the lowest bits of 2**52."""
    signature, generate = _shift("lshr", x)

    def biased(context: Any, builder: Any, *rest: Any) -> Any:
        bits = builder.bitcast(generate(context, builder, *rest), _INTEGERS)
        return builder.bitcast(builder.or_(bits, _INTEGERS([_BITS_OF_2_TO_52] * WIDTH)), _DOUBLES)

    return signature, biased


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum over lanes, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        while vector.type.count > 1:
            half = vector.type.count // 2
            parts = (_shuffle(builder, vector, list(range(i, i + half))) for i in (0, half))
            vector = builder.fadd(*parts)
        return builder.extract_element(vector, _INT32(0))

    return types.float64(x), generate


@intrinsic
def lane(_: Any, x: Any, position: Any) -> Any:
    """The number in one lane."""
    return x.element(x, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def with_lane(_: Any, x: Any, value: Any, position: Any) -> Any:
    """A copy with one lane replaced."""
    signature = _lanes(x, types.float64, types.int64)
    return signature, lambda context, builder, _, values: builder.insert_element(*values)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any = _DOUBLES) -> Any:
    """A pointer to a `vector` at `array[row, column]`, which are the first three arguments of a call."""
    numba_type = signature.args[0]
    array = context.make_array(numba_type)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, numba_type, array, values[1:3])
    return builder.bitcast(pointer, vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column:column + WIDTH]`, all of which must exist."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _lanes(array, types.int64, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for what `load` would read. Beyond the array it does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        function_type = ir.FunctionType(ir.VoidType(), [byte, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        start = builder.bitcast(_address(context, builder, signature, values), byte)
        for_reading, locality, as_data = _INT32(0), _INT32(2), _INT32(1)  # LLVM's locality runs from 0 to 3
        for offset in range(0, 8 * WIDTH, LINE):  # in bytes
            builder.call(function, [builder.gep(start, [_INT32(offset)]), for_reading, locality, as_data])
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, x: Any) -> Any:
    """`array[row, column:column + WIDTH] = x`, all of which must exist. It is rounded to the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(_LanesType(array.dtype, x.width))
        vector = values[3] if x.element == array.dtype else builder.fptrunc(values[3], stored)
        builder.store(vector, _address(context, builder, signature, values, stored), align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64, x), generate


def _line_of(array: Any) -> Any:
    """The type that holds `LINE` bytes of an array's numbers."""
    return _LanesType(array.dtype, 8 * LINE // array.dtype.bitwidth)


@intrinsic
def load_line(_: Any, array: Any, row: Any, column: Any) -> Any:
    """As `load`, of `LINE` bytes in the array's precision. A *line* has only arithmetic, `lane` and `store`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, context.get_value_type(signature.return_type))
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return _line_of(array)(array, types.int64, types.int64), generate


@intrinsic
def zero_line(_: Any, array: Any) -> Any:
    """Zeros, of the type that `load_line` reads from an array."""
    numba_type = _line_of(array)
    return numba_type(array), lambda context, builder, _, values: context.get_value_type(numba_type)(None)


def _allocate(element: Any) -> tuple[Any, Any]:
    """An intrinsic that makes a table of these elements on the stack."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        made = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        made.data = builder.alloca(context.get_value_type(element), builder.mul(*values))
        made.columns = values[1]
        return made._getvalue()  # noqa: SLF001  (Numba's own way to read a proxy)

    return _TableType(element)(types.int64, types.int64), generate


@intrinsic
def table(_: Any, rows: Any, columns: Any) -> Any:
    """Uninitialised `Lanes`, indexed [row, column]. On the stack: make it outside loops, never return it."""
    return _allocate(_lanes)


@intrinsic
def scalar_table(_: Any, rows: Any, columns: Any) -> Any:
    """As `table`, of plain doubles."""
    return _allocate(types.float64)


def _entry(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """A pointer to `table[row, column]`."""
    held = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
    indices = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
    row, column = (context.cast(builder, index, numba_type, types.int64) for index, numba_type in indices)
    return builder.gep(held.data, [builder.add(builder.mul(row, held.columns), column)])


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda held, index: held.element if isinstance(held, _TableType) else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda held, index, x: types.none if isinstance(held, _TableType) and x == held.element else None


@lower_builtin(operator.getitem, _TableType, types.BaseTuple)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_entry(context, builder, signature, values))


@lower_builtin(operator.setitem, _TableType, types.BaseTuple, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _entry(context, builder, signature, values))
    return context.get_dummy_value()


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An uninitialised array that starts on a line of the processor's cache."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.empty(size + LINE, np.uint8)
    start = -room.ctypes.data % LINE
    return room[start : start + size].view(dtype).reshape(shape)
