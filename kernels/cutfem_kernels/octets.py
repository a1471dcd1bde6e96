"""Eight numbers as one value, in vector registers. LLVM does not find this for loops so short.

An array holds octets one after the other. They are in double precision, whatever the array's is.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


class _Octet(types.Type):
    pass


_OCTET = _Octet("octet")


@register_model(_Octet)
class _OctetModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    stored = ir.VectorType(context.get_value_type(kind.dtype), WIDTH)
    data = context.make_array(kind)(context, builder, array).data
    first = builder.gep(data, [builder.mul(index, index.type(WIDTH))])
    return builder.bitcast(first, stored.as_pointer()), stored


def _repeated(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


@intrinsic
def zeros(_: Any) -> Any:
    return _OCTET(), lambda *_: _VECTOR([0.0] * WIDTH)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, array, *arguments)
        octet = builder.load(address, align=4)
        return octet if stored == _VECTOR else builder.fpext(octet, _VECTOR)

    return _OCTET(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, octet: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, array, *arguments[:2])
        value = arguments[2] if stored == _VECTOR else builder.fptrunc(arguments[2], stored)
        builder.store(value, address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, octet), generate


@intrinsic
def times(_: Any, number: Any, octet: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fmul(_repeated(builder, arguments[0]), arguments[1])

    return _OCTET(types.float64, octet), generate


@intrinsic
def less(_: Any, total: Any, number: Any, octet: Any) -> Any:
    """total − number·octet"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(_repeated(builder, arguments[1]), arguments[2], flags=_FUSED)
        return builder.fsub(arguments[0], product, flags=_FUSED)

    return _OCTET(total, types.float64, octet), generate
