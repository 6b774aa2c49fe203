"""Streaming a cube through a function, block by block, on threads or on a dask cluster."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from napari_tvnmf.analysis.execution.workers import cluster_threads, local_threads, serial_blas
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array, block_shape, split
from napari_tvnmf.model.steps import Progress, Steps

T = TypeVar("T")

_READ_VALUES = 2**24
"""Values fetched at once from a lazy array, where each read has a cost of its own."""

_READING = "Reading the cube"
_WAIT = 0.05
_THREAD_NAME = "tvnmf-block"


def _read_shape(source: PixelSource, block: tuple[int, ...]) -> tuple[int, ...]:
    """Whole blocks to fetch at once; where they can, they cover a chunk, which is decoded whole."""
    if not source.is_dask:
        return block
    room = max(_READ_VALUES // (math.prod(block) * source.n_bands), 1)
    counts = [1] * len(block)
    for wanted, limit in ((source.stored_chunks, 2 * room), (source.shape, room)):
        for axis in reversed(range(len(block))):
            fitting = limit // (math.prod(counts) // counts[axis])
            counts[axis] = max(min(math.ceil(wanted[axis] / block[axis]), fitting), counts[axis])
    return tuple(side * count for side, count in zip(block, counts, strict=True))


def each_block(
    source: PixelSource,
    task: Callable[[PixelSource, Region], T],
    collect: Callable[[Region, T], None],
    stage: str,
) -> Steps[None]:
    """Run `task` on every block in memory, and hand its results to `collect` in order.

    The blocks depend on the shape alone, so lazy and in-memory data give the same results.
    """
    block = block_shape(source.data.shape)
    reads = split(source.shape, _read_shape(source, block))

    def run_blocks(part: PixelSource, outer: Region) -> list[tuple[Region, T]]:
        inner = split(part.shape, block)
        placed = [shifted(region, outer) for region in inner]
        return [(at, task(part.crop(region), at)) for region, at in zip(inner, placed, strict=True)]

    def collect_blocks(_: Region, results: list[tuple[Region, T]]) -> None:
        for region, result in results:
            collect(region, result)

    yield from each_region(source, reads, run_blocks, collect_blocks, stage)


def each_region(
    source: PixelSource,
    regions: Sequence[Region],
    task: Callable[[PixelSource, Region], T],
    collect: Callable[[Region, T], None],
    stage: str,
    at_once: float = math.inf,
    *,
    loads: bool = True,
) -> Steps[None]:
    """Load each region, run `task` on it, and hand the results to `collect` in order.

    Only a few regions are under way at once, which bounds the memory; in this process, no more
    than `at_once`. A task that streams its region needs none that `loads` it first.
    """
    # Within a tile, the other threads have tiles of their own.
    is_nested = threading.current_thread().name.startswith(_THREAD_NAME)
    is_one_block = source.in_memory and block_shape(source.data.shape) == source.shape
    if is_nested or (is_one_block and len(regions) == 1):
        with serial_blas():
            for done, region in enumerate(regions, 1):
                collect(region, _run(task, source.crop(region), region, False, loads))
                yield Progress(stage, done / len(regions))
        return
    remote = cluster_threads() if source.is_dask else 0
    threads = remote or local_threads()
    most = threads + 1 if remote else max(min(threads + 1, at_once), 1)
    waiting = deque(regions)
    running: deque[tuple[Region, Future[T]]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix=_THREAD_NAME)
    try:
        with serial_blas():
            while waiting or running:
                while waiting and len(running) < most:
                    region = waiting.popleft()
                    job = pool.submit(_run, task, source.crop(region), region, remote > 0, loads)
                    running.append((region, job))
                if wait([running[0][1]], timeout=_WAIT).done:
                    region, job = running.popleft()
                    collect(region, job.result())
                yield Progress(stage, 1 - (len(waiting) + len(running)) / len(regions))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def read_whole(source: PixelSource, reader: SpectrumReader) -> Steps[tuple[Array, Array]]:
    """`SpectrumReader.read` of a whole source, block by block, in the type of its results.

    An array that needs no change is not copied.
    """
    data, bands = source.data, reader.bands
    all_used = source.in_memory and source.mask is None and bands.are_all and not reader.faults
    if all_used and data.dtype == source.float_type and data.flags.c_contiguous:
        finite: list[bool] = []
        yield from each_block(source, _is_finite, lambda _, ok: finite.append(ok), _READING)
        if all(finite):
            return data, np.ones(source.shape, bool)
    values: Array = np.empty((*source.shape, len(bands)), source.float_type)
    valid = np.empty(source.shape, bool)

    def collect(region: Region, part: tuple[Array, Array]) -> None:
        values[region], valid[region] = part
        values[region][~valid[region]] = 0

    yield from each_block(
        source, lambda block, _: reader.read(block, block.float_type), collect, _READING
    )
    return values, valid


def _is_finite(block: PixelSource, _: Region) -> bool:
    return bool(np.isfinite(block.data).all())


def shifted(region: Region, outer: Region) -> Region:
    """A region of the part `outer` of an image, as a region of the whole."""
    return tuple(
        slice(base.start + part.start, base.start + part.stop)
        for part, base in zip(region, outer, strict=True)
    )


def _run(
    task: Callable[[PixelSource, Region], T],
    part: PixelSource,
    region: Region,
    remote: bool,
    loads: bool,
) -> T:
    if not remote:
        return task(part.loaded() if loads else part, region)
    import dask

    mask, indices = part.mask, part.indices

    def run_there(data: Array) -> T:
        return task(PixelSource(data, mask, indices), region)

    result: Any = dask.delayed(run_there)(part.data).compute()
    return result
