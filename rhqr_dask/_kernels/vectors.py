"""LLVM's vector instructions, for the inner steps that Numba would not keep in vector registers.

LLVM splits a vector of any length into those that the processor has. Numba's cache does not see an edit to this file:
after one, touch the files that use it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic

_ASKED_FOR = numba.config.CPU_FEATURES  # type: ignore[attr-defined]

# Whether Numba compiles for the 32 registers of AVX-512, which hold a cache line each.
HAS_WIDE_REGISTERS = "+avx512f" in (codegen.get_host_cpu_features() if _ASKED_FOR is None else _ASKED_FOR)


def emitted(plain: Callable[..., None]) -> Callable[[Callable[..., Any]], Any]:
    """Decorates the definition of a step for compiled loops, which gets the types of its arguments and emits code.

    `plain` is the same step in Python, for where Numba is switched off.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return lambda definition: plain
    return intrinsic(prefer_literal=True)


class Vectors:
    """Emits code in the body of an intrinsic, for vectors of `lanes` entries from the rows of its C-ordered arguments.

    Their dtype is that of the first argument. No index is checked.
    """

    def __init__(self, context: Any, builder: Any, kinds: Sequence[Any], arguments: Sequence[Any], lanes: int) -> None:
        self._context = context
        self._builder = builder
        self._kinds = {id(argument): kind for argument, kind in zip(arguments, kinds, strict=True)}
        self._type = ir.VectorType(context.get_value_type(kinds[0].dtype), lanes)

    def _address(self, array: Any, index: Sequence[Any]) -> Any:
        kind = self._kinds[id(array)]
        fields = self._context.make_array(kind)(self._context, self._builder, array)
        return cgutils.get_item_pointer(self._context, self._builder, kind, fields, index)

    def entry(self, array: Any, *index: Any) -> Any:
        return self._builder.load(self._address(array, index))

    def load(self, array: Any, *index: Any) -> Any:
        """The vector that starts at this entry."""
        return self._builder.load(self._builder.bitcast(self._address(array, index), self._type.as_pointer()), align=1)

    def store(self, vector: Any, array: Any, *index: Any) -> None:
        self._builder.store(
            vector, self._builder.bitcast(self._address(array, index), self._type.as_pointer()), align=1
        )

    def add(self, total: Any, factor: Any, vector: Any) -> Any:
        """total + factor * vector for a number `factor`, rounded once where the processor can."""
        builder = self._builder
        first = builder.insert_element(self._type(None), factor, ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self._type.count)(None))
        return builder.fadd(total, builder.fmul(factors, vector, flags=["contract"]), flags=["contract"])


@emitted(lambda array, row, column: None)
def prefetch(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Start to fetch the cache line of array[row, column], which a later step will write."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        own = context.make_array(array)(context, builder, args[0])
        index = [context.cast(builder, *pair, numba.intp) for pair in zip(args[1:], signature.args[1:], strict=True)]
        byte_pointer = ir.IntType(8).as_pointer()
        address = builder.bitcast(cgutils.get_item_pointer(context, builder, array, own, index), byte_pointer)
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
        builder.call(function, [address, number(1), number(3), number(1)])

    return numba.void(array, row, column), emit
