"""Arithmetic lane by lane. Nothing here is fused, so an expression rounds alike everywhere."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from tomo_kernels.lanes import Lanes, pointer_to, spread


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on lanes and either lanes or a number, which then stands in every lane."""

    @intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if isinstance(right, Lanes):
                return emit(builder, *args)
            return emit(builder, args[0], spread(context, builder, args[1], right, left))

        return left(left, right), generate

    return operation


plus = _binary(lambda code, a, b: code.fadd(a, b))
minus = _binary(lambda code, a, b: code.fsub(a, b))
times = _binary(lambda code, a, b: code.fmul(a, b))
over = _binary(lambda code, a, b: code.fdiv(a, b))
least = _binary(lambda code, a, b: code.select(code.fcmp_ordered("<", a, b), a, b))
most = _binary(lambda code, a, b: code.select(code.fcmp_ordered(">", a, b), a, b))


def _one_where(comparison: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        one, zero = (ir.Constant(a.type, [value] * a.type.count) for value in (1.0, 0.0))
        return builder.select(builder.fcmp_ordered(comparison, a, b), one, zero)

    return _binary(emit)


is_below, is_at_most = _one_where("<"), _one_where("<=")


def _give_operator(symbol: Any, instruction: str) -> None:
    """Lanes on its left, and lanes or a number on its right."""

    @type_callable(symbol)
    def typing(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Lanes) else None

    @lower_builtin(symbol, Lanes, Lanes)
    @lower_builtin(symbol, Lanes, types.Number)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (lanes, kind), (left, right) = signature.args, args
        if not isinstance(kind, Lanes):
            right = spread(context, builder, right, kind, lanes)
        return getattr(builder, instruction)(left, right)


_give_operator(operator.add, "fadd")
_give_operator(operator.sub, "fsub")
_give_operator(operator.mul, "fmul")
_give_operator(operator.truediv, "fdiv")


def _unary(instruction: str) -> Any:
    @intrinsic
    def operation(typing: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            name = f"llvm.{instruction}.v{lanes.count}f{lanes.dtype.bitwidth}"
            kind = ir.FunctionType(args[0].type, [args[0].type])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

        return lanes(lanes), generate

    return operation


nearest_whole, root = _unary("rint"), _unary("sqrt")


@intrinsic
def store_converted(typing: Any, array: Any, first: Any, lanes: Any) -> Any:
    """array[first : first + len(lanes)] = lanes, from float64 to any float or signed range."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        at = context.cast(builder, args[1], first, types.intp)
        pointer = pointer_to(context, builder, array, args[0], at, lanes.count)
        convert = builder.fptosi if isinstance(array.dtype, types.Integer) else builder.fptrunc
        vector = ir.VectorType(context.get_value_type(array.dtype), lanes.count)
        builder.store(convert(args[2], vector), pointer, align=array.dtype.bitwidth // 8)

    return types.void(array, first, lanes), generate
