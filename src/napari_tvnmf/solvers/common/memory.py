"""Help for the processor's caches: aligned arrays, and prefetching from within a kernel."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import DTypeLike

from napari_tvnmf.model.arrays import Array

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load or store straddles two."""
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(n_bytes + CACHE_LINE, np.uint8)
    skip = -buffer.__array_interface__["data"][0] % CACHE_LINE
    return buffer[skip : skip + n_bytes].view(dtype).reshape(shape)


def _prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, keep_in_all_caches, data_cache = flag(0), flag(3), flag(1)
        builder.call(function, [address, for_reading, keep_in_all_caches, data_cache])

    return types.void(array, types.intp), generate


prefetch: Any = intrinsic(_prefetch)
"""In a kernel, `prefetch(array, index)` asks for the element at a flat index ahead of its use.

It is only a hint, which cannot fault, so the index need not lie within the array.
"""
