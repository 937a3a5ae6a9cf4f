"""The innermost loop, in explicit vector instructions.

Numba's auto-vectoriser cannot keep a block of accumulators in registers, so this builds the loop
for each input type and width. For four rows ``X`` of the input it computes, in one sweep,

    down += left.T @ X        and        across += X @ right.T
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROWS = 4
INT32 = ir.IntType(32)


def vector_bytes(context: Any) -> int:
    features = context.codegen().magic_tuple()[2]
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


class Vectors:
    """Emits arithmetic on ``lanes`` values of the working precision at once."""

    def __init__(self, builder: Any, scalar: Any, lanes: int) -> None:
        self.builder, self.lanes, self.type = builder, lanes, ir.VectorType(scalar, lanes)
        self.zero = ir.Constant(self.type, None)

    def _address(self, pointer: Any, index: Any) -> Any:
        vector = ir.VectorType(pointer.type.pointee, self.lanes)
        return self.builder.bitcast(self.builder.gep(pointer, [index]), vector.as_pointer())

    def load(self, pointer: Any, index: Any) -> Any:
        return self.builder.load(self._address(pointer, index), align=1)

    def store(self, value: Any, pointer: Any, index: Any) -> None:
        self.builder.store(value, self._address(pointer, index), align=1)

    def shuffle(self, vector: Any, lanes: Any) -> Any:
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(vector, vector, mask)

    def splat(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return self.shuffle(self.builder.insert_element(empty, scalar, INT32(0)), [0] * self.lanes)

    def multiply_add(self, a: Any, b: Any, total: Any) -> Any:
        product = self.builder.fmul(a, b, flags=["contract"])
        return self.builder.fadd(product, total, flags=["contract"])

    def total(self, vector: Any) -> Any:
        while (half := vector.type.count // 2) > 0:
            low, high = self.shuffle(vector, range(half)), self.shuffle(vector, range(half, 2 * half))
            vector = self.builder.fadd(low, high)
        return self.builder.extract_element(vector, INT32(0))

    def convert(self, vector: Any, source: Any) -> Any:
        if isinstance(source, types.Integer):
            return (self.builder.sitofp if source.signed else self.builder.uitofp)(vector, self.type)
        if vector.type == self.type:
            return vector
        return (self.builder.fpext if source.bitwidth == 32 else self.builder.fptrunc)(vector, self.type)

    def any_nonzero(self, integers: list[Any]) -> Any:
        merged = integers[0]
        for vector in integers[1:]:
            merged = self.builder.or_(merged, vector)
        flags = self.builder.icmp_unsigned("!=", merged, ir.Constant(merged.type, None))
        bits = self.builder.bitcast(flags, ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def prefetch(self, pointer: Any, index: Any) -> None:
        address = self.builder.bitcast(self.builder.gep(pointer, [index]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0")
        self.builder.call(function, [address, INT32(0), INT32(3), INT32(1)])


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    source, real = signature.args[0].dtype, signature.args[3].dtype
    down_width, across_width = (len(width) for width in signature.args[7:])
    scalar, index = context.get_value_type(real), cgutils.intp_t

    def array(position: int) -> Any:
        return context.make_array(signature.args[position])(context, builder, arguments[position])

    def row_pointers(position: int, count: int) -> list[Any]:
        view = array(position)
        stride = builder.extract_value(view.strides, 0)
        return [
            cgutils.pointer_add(builder, view.data, builder.mul(stride, index(row))) for row in range(count)
        ]

    rows = [builder.gep(array(0).data, [start]) for start in cgutils.unpack_tuple(builder, arguments[1])]
    ahead, length = arguments[2], builder.extract_value(array(5).shape, 1)
    left, right = row_pointers(3, ROWS), row_pointers(4, across_width)
    down, across = row_pointers(5, down_width), row_pointers(6, ROWS)

    def sweep(lanes: int) -> None:
        vectors = Vectors(builder, scalar, lanes)
        weights = [
            [vectors.splat(builder.load(builder.gep(row, [index(j)]))) for j in range(down_width)]
            for row in left
        ]
        sums = [[cgutils.alloca_once_value(builder, vectors.zero) for _ in right] for _ in rows]

        def accumulate(column: Any, raw: list[Any]) -> None:
            values = [vectors.convert(vector, source) for vector in raw]
            for j, pointer in enumerate(down):
                total = vectors.load(pointer, column)
                for value, weight in zip(values, weights, strict=True):
                    total = vectors.multiply_add(value, weight[j], total)
                vectors.store(total, pointer, column)
            for j, pointer in enumerate(right):
                factor = vectors.load(pointer, column)
                for value, slots in zip(values, sums, strict=True):
                    builder.store(vectors.multiply_add(value, factor, builder.load(slots[j])), slots[j])

        whole = builder.and_(length, index(-lanes))
        with cgutils.for_range_slice(builder, index(0), whole, index(lanes)) as (column, _):
            raw = [vectors.load(row, column) for row in rows]
            for row in rows:
                vectors.prefetch(row, builder.add(column, ahead))
            if isinstance(source, types.Integer):
                # Integer images are usually masks or masked, with long runs of zeros.
                with builder.if_then(vectors.any_nonzero(raw)):
                    accumulate(column, raw)
            else:
                accumulate(column, raw)
        with builder.if_then(builder.icmp_signed("<", whole, length)):
            # The remainder is one more vector that ends at the last value, less the lanes done.
            column = builder.sub(length, index(lanes))
            done = vectors.splat(builder.sub(whole, column))
            fresh = builder.icmp_signed(">=", ir.Constant(done.type, list(range(lanes))), done)
            raw = [vectors.load(row, column) for row in rows]
            accumulate(column, [builder.select(fresh, v, ir.Constant(v.type, None)) for v in raw])
        for row, slots in zip(across, sums, strict=True):
            for j, slot in enumerate(slots):
                cell = builder.gep(row, [index(j)])
                builder.store(builder.fadd(builder.load(cell), vectors.total(builder.load(slot))), cell)

    lanes = vector_bytes(context) * 8 // real.bitwidth
    with builder.if_else(builder.icmp_signed(">=", length, index(lanes))) as (wide, narrow):
        with wide:
            sweep(lanes)
        with narrow:
            sweep(1)


@intrinsic
def update_block(
    typing_context: Any,
    x: Any,
    starts: Any,
    ahead: Any,
    left: Any,
    right: Any,
    down: Any,
    across: Any,
    down_width: Any,
    across_width: Any,
) -> Any:
    """Update ``down`` (a, columns) and ``across`` (4, b) from ``left`` (4, a), ``right`` (b, columns).

    The four rows begin at ``starts`` in the flat array ``x``, and the values ``ahead`` of them are
    prefetched. The widths a and b are the lengths of two tuples, which makes them part of the type.
    """
    return types.void(x, starts, ahead, left, right, down, across, down_width, across_width), _emit
