"""Help for the processor's caches: aligned arrays, and prefetching from within a kernel."""

import math
from collections.abc import Callable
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
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _aligned(np.empty, shape, dtype)


def _aligned(allocate: Callable[..., Array], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    n_bytes = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = allocate(n_bytes + CACHE_LINE, np.uint8)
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
"""In a kernel, `prefetch(array, index)` asks for an element of a 1-D array ahead of its use."""
