"""Eight linear samples at once, in portable LLVM vector code.

Left alone, LLVM reads a sample's two neighbours with two gather instructions, which many processors run slowly.
The neighbours are adjacent, so one ordinary load fetches both.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8
_INDEX = ir.IntType(32)


@intrinsic
def add_lanes(typing: Any, out: Any, line: Any, place: Any, first: Any, start: Any, step: Any) -> Any:
    """For ``LANES`` values of i from ``first``, add ``line`` at ``start + i * step`` to ``out``, from ``place``."""
    if not (out.layout == line.layout == "C" and out.dtype == line.dtype):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip((out, line), arguments, strict=False)
        )
        value_type, (place, first, start, step), fused = context.get_value_type(out.dtype), arguments[2:], ["contract"]
        floats, values = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(value_type, LANES)

        def shuffled(one: Any, other: Any, lanes: Any) -> Any:
            return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))

        def repeated(scalar: Any) -> Any:
            vector = builder.insert_element(ir.Constant(floats, None), scalar, _INDEX(0))
            return shuffled(vector, vector, [0] * LANES)

        def address(base: Any, index: Any, count: int) -> Any:
            return builder.bitcast(builder.gep(base, [index]), ir.VectorType(value_type, count).as_pointer())

        counts = builder.fadd(
            repeated(builder.sitofp(first, ir.FloatType())), ir.Constant(floats, [float(n) for n in range(LANES)])
        )
        positions = builder.fadd(repeated(start), builder.fmul(counts, repeated(step), flags=fused), flags=fused)
        cells = builder.fptosi(positions, ir.VectorType(_INDEX, LANES))
        fractions = builder.fsub(positions, builder.sitofp(cells, floats))
        fractions = fractions if values == floats else builder.fpext(fractions, values)
        indices = (builder.zext(builder.extract_element(cells, _INDEX(n)), ir.IntType(64)) for n in range(LANES))
        parts = [builder.load(address(source, index, 2), align=4) for index in indices]
        while len(parts) > 2:
            parts = [shuffled(a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        below, above = (shuffled(parts[0], parts[1], range(n, 2 * LANES, 2)) for n in (0, 1))
        samples = builder.fadd(below, builder.fmul(fractions, builder.fsub(above, below), flags=fused), flags=fused)
        sums = address(target, place, LANES)
        builder.store(builder.fadd(builder.load(sums, align=4), samples), sums, align=4)
        return context.get_dummy_value()

    return types.none(out, line, types.int64, types.int64, types.float32, types.float32), generate
