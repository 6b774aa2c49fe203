"""Compiled kernels, and the thread pool that spreads them over the cores.

Kernels are serial and release the GIL. numba's own `parallel=True` is never used: under its
workqueue layer it aborts the process when napari runs a parallel kernel at the same time.
Sums are cut up by the size of the data alone, so results do not depend on the number of cores.
"""

import math
import os
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeAlias, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import DTypeLike

from napari_tvnmf.model.arrays import Array

Item = TypeVar("Item")
T = TypeVar("T")

Work: TypeAlias = Generator[None, None, T]
"""A computation that pauses often, so that its caller can cancel it."""

BLOCK_SIZE = 1 << 18
"""How many array elements make a task that is worth handing to a thread."""

CACHED_VALUES = 1 << 16
"""So many values, and a few copies of them, stay in a core's own cache."""

_KERNEL_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise; infinities and NaN keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a kernel: compiled on first use, and cached on disk if anywhere is writable.

    Pass in its outputs and scratch space, since allocating is slow to compile, and take no slice
    for a short loop, since each is counted. It must call only `kernel_part`s: another kernel would
    round differently once it came from the cache.
    """
    return _compiled(function, _KERNEL_OPTIONS)


def scalar_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose sums are too short to gain by vectors. It compiles sooner without them."""
    return _compiled(function, _KERNEL_OPTIONS | {"fastmath": {"contract"}})


def _compiled(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    options = options | {"no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def kernel_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function that only kernels call. It is inlined, and quicker to compile than one."""
    return register_jitable(forceinline=True, **_KERNEL_OPTIONS)(function)


def read_only(array: Array, dtype: DTypeLike | None = None) -> Array:
    """A read-only, contiguous view, so that one compiled version serves every caller."""
    view = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


@cache
def core_count() -> int:
    """How many cores this process may use, given its affinity and a container's quota."""
    from dask.system import cpu_count

    return int(cpu_count())


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tvnmf")


def parallel_map(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """`function` of each item, in order, computed on all cores."""
    if len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        while True:
            try:
                index = waiting.pop()
            except IndexError:
                return
            results[index] = function(items[index])

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(core_count(), len(items)) - 1)]
    try:
        # The caller works too, so a busy pool can delay it but never block it.
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def map_with_pauses(
    function: Callable[[Item], T], items: Sequence[Item], batch: int = 16
) -> Work[list[T]]:
    """`parallel_map`, pausing after every `batch` items, or more where there are many cores."""
    results: list[T] = []
    if len(items) > batch:
        batch = max(batch, 2 * core_count())
    for start in range(0, len(items), batch):
        results += parallel_map(function, items[start : start + batch])
        yield
    return results


def blocks(count: int, item_size: int, at_least: int = 1) -> list[slice]:
    """Cut `count` items of `item_size` elements each into even runs of up to `BLOCK_SIZE`.

    Several come in pairs, so that neither of two cores waits for the other.
    """
    n_runs = math.ceil(count / max(BLOCK_SIZE // max(item_size, 1), 1))
    step = max(math.ceil(count / (n_runs + n_runs % 2 if n_runs > 1 else 1)), at_least)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def reporting(work: Work[T], state: Item) -> Generator[Item, None, T]:
    """Run `work`, yielding `state` at each of its pauses."""
    while True:
        try:
            next(work)
        except StopIteration as stop:
            result: T = stop.value
            return result
        yield state
