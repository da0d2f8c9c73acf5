"""Numba's type for a vector, and the pieces of LLVM code that its operations are built from."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

INT, FLOAT = ir.IntType(32), ir.FloatType()


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.llvm = ir.VectorType(FLOAT if dtype == types.float32 else INT, count)
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(INT, len(order))(order))


def spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, vector.dtype)
    single = builder.insert_element(vector.llvm(ir.Undefined), scalar, INT(0))
    return shuffle(builder, single, single, [0] * vector.count)


def address_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of array[offset], from the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def read(builder: Any, address: Any, count: int) -> Any:
    kind = ir.VectorType(FLOAT, count)
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def write(builder: Any, address: Any, vector: Any) -> None:
    builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=4)


def transposed(builder: Any, rows: Any) -> list[Any]:
    """Each half of four vectors of eight, as a 4 × 4 matrix. No shuffle crosses the halves."""
    zipped = [[half + i for i in (0, 8, 1, 9, 4, 12, 5, 13)] for half in (0, 2)]
    for _ in range(2):
        rows = [shuffle(builder, rows[i], rows[i + 2], z) for i in range(2) for z in zipped]
    return list(rows)


def read_columns(builder: Any, addresses: list[Any]) -> list[Any]:
    """Four vectors: the first floats at eight addresses, the second ones, and so on."""
    rows = [read(builder, address, 4) for address in addresses]
    return transposed(builder, [shuffle(builder, rows[n], rows[n + 4], range(8)) for n in range(4)])


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
