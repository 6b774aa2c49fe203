"""Solving an image whole if it fits in memory, and otherwise tile by tile into Zarr."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from napari_tvnmf.analysis.execution import memory_budget
from napari_tvnmf.analysis.execution.blocks import each_block, each_region
from napari_tvnmf.analysis.execution.workers import cluster_threads, local_threads
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array, LazyArray, split
from napari_tvnmf.model.errors import InputError, refusal_behind
from napari_tvnmf.model.steps import Steps, finish, within

Cache = TypeVar("Cache")

_CHANNELS_A_CHUNK = 16


@dataclass(frozen=True)
class Solution:
    """Images of shape (..., y, x) or (..., y, x, channel) by name, and the solver's course."""

    images: dict[str, LazyArray]
    iterations: int
    objective_history: Array
    converged: bool
    gap: float | None = None
    details: dict[str, Any] = field(default_factory=dict)


class ImageSolver(Protocol[Cache]):
    """Solves any part of an image, with what was learnt from the whole. It can be pickled.

    One that `reads_once` streams the pixels by itself. Any other is given them in memory.
    """

    axis_weights: tuple[float, ...]
    bytes_per_pixel: float
    reads_once: bool

    def new_cache(self) -> Cache:
        """An empty store for what one solve can hand to the next on the same pixels."""

    def steps(self, source: PixelSource, strength: float, cache: Cache) -> Steps[Solution]:
        """Solve some pixels."""


def solve_image(
    source: PixelSource,
    solver: ImageSolver,
    strength: float,
    memory_limit: float | None,
    store: Path | None,
    digest: Callable[[dict[str, Array]], dict[str, Array]] = lambda images: images,
) -> Steps[Solution]:
    """Solve all of `source`. `digest` sees each part's images once, and returns those to keep.

    Tiled images are written to the folder `store`, or to a temporary one that lives as long as
    they do, and are returned as dask arrays.
    """
    budget = memory_budget.budget(source, memory_limit)
    # A cluster's worker is sent its tile's pixels whole.
    streams = solver.reads_once and not (source.is_dask and cluster_threads())
    raw_bytes = 0 if streams else source.n_bands * source.data.dtype.itemsize
    if source.n_pixels * (solver.bytes_per_pixel + raw_bytes * (not source.in_memory)) <= budget:
        if not streams:
            source = yield from within(load(source), 0, 0.1)
        solution = yield from within(solver.steps(source, strength, solver.new_cache()), 0.1, 1)
        return replace(solution, images=digest(solution.images))

    halo = memory_budget.halos(solver.axis_weights)
    affordable = budget / (solver.bytes_per_pixel + 2 * raw_bytes)
    # One tile for each thread, one being written, and one waiting to be.
    n_pixels = affordable / (local_threads() + 2)
    # A streamed tile costs no more memory for being wide, and whole rows are the quickest to read.
    tile = memory_budget.tile_shape(source.shape, halo, n_pixels, 32 if streams else 4)
    cores = split(source.shape, tile)
    regions = [with_halo(core, halo, source.shape) for core in cores]
    writer = _Writer(source.shape, tile, store)
    records: list[Solution] = []

    def collect(region: Region, solution: Solution) -> None:
        core = cores[len(records)]
        inner = inner_part(core, region)
        writer.write(core, digest({name: image[inner] for name, image in solution.images.items()}))
        records.append(replace(solution, images={}))

    task = partial(_solve_tile, solver, strength)
    # Even the smallest tiles may be too large for every thread to have one.
    largest = max(source.crop(region).n_pixels for region in regions)
    at_once = affordable // largest - 1
    memory_budget.give_back_freed()
    stage = "Solving tile by tile"
    yield from each_region(source, regions, task, collect, stage, at_once, loads=not streams)
    memory_budget.give_back_freed()
    return _combined(records, writer.lazy_images())


def load(source: PixelSource) -> Steps[PixelSource]:
    """`source` in memory."""
    if source.in_memory:
        return source
    data = np.empty(source.data.shape, source.data.dtype)
    yield from each_block(source, lambda block, _: block.data, data.__setitem__, "Reading the cube")
    return replace(source, data=data)


def with_halo(core: Region, halo: tuple[int, ...], shape: tuple[int, ...]) -> Region:
    """`core` and its surroundings, as far as the image goes."""
    return tuple(
        slice(max(axis.start - margin, 0), min(axis.stop + margin, length))
        for axis, margin, length in zip(core, halo, shape, strict=True)
    )


def inner_part(core: Region, region: Region) -> Region:
    """Where `core` lies within `region`."""
    return tuple(
        slice(part.start - whole.start, part.stop - whole.start)
        for part, whole in zip(core, region, strict=True)
    )


def _solve_tile(solver: ImageSolver, strength: float, tile: PixelSource, _: Region) -> Solution:
    return finish(solver.steps(tile, strength, solver.new_cache()))


def _combined(records: list[Solution], images: dict[str, LazyArray]) -> Solution:
    """The tiles' record: the sum of their objectives, and the worst of everything else."""
    histories = [record.objective_history for record in records if len(record.objective_history)]
    length = max(map(len, histories), default=0)
    history = sum((np.pad(h, (0, length - len(h)), "edge") for h in histories), np.zeros(length))
    return Solution(
        images,
        max(record.iterations for record in records),
        history,
        all(record.converged for record in records),
        max((record.gap for record in records if record.gap is not None), default=None),
        {"tiles": len(records)},
    )


class _Writer:
    """Zarr arrays with one chunk a tile. Only this process writes, so a lost worker harms none."""

    def __init__(self, shape: tuple[int, ...], tile: tuple[int, ...], folder: Path | None) -> None:
        import zarr
        from zarr.storage import LocalStore

        self._shape, self._tile = shape, tile
        self._is_temporary = folder is None
        with self._reporting():
            self._folder = folder or Path(tempfile.mkdtemp(prefix="tvnmf-"))
            store = LocalStore(self._folder)
            if folder is None:
                weakref.finalize(store, shutil.rmtree, self._folder, ignore_errors=True)
            self._group = zarr.open_group(store, mode="a", zarr_format=3)
        self._arrays: dict[str, Any] = {}

    def write(self, core: Region, images: dict[str, Array]) -> None:
        with self._reporting():
            if not self._arrays:
                self._create(images)
            for name, image in images.items():
                self._arrays[name][core] = image

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Explain a refusal to write the temporary folder. Whoever gave another explains that."""
        try:
            yield
        except Exception as error:
            if not self._is_temporary or (refusal := refusal_behind(error)) is None:
                raise
            raise InputError(
                "The tiles could not be written to the temporary folder: "
                f"{refusal.strerror or refusal}. Make room on its disk, or set TMPDIR to a folder "
                "on a larger one."
            ) from error

    def _create(self, images: dict[str, Array]) -> None:
        channels = {name: image.shape[len(self._shape) :] for name, image in images.items()}
        needed = sum(
            np.prod(self._shape + channels[name], dtype=float) * image.itemsize
            for name, image in images.items()
        )
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise InputError(
                f"The result needs {needed / memory_budget.GIB:.1f} GiB on the disk that holds "
                f"{self._folder}, which has {free / memory_budget.GIB:.1f} GiB free. Make room, "
                "or set TMPDIR to a folder on a larger disk."
            )
        for name, image in images.items():
            self._arrays[name] = self._group.create_array(
                name,
                shape=self._shape + channels[name],
                chunks=self._tile + tuple(min(n, _CHANNELS_A_CHUNK) for n in channels[name]),
                dtype=image.dtype,
                compressors=None,  # Noisy floats barely compress, and trying takes longest of all.
            )

    def lazy_images(self) -> dict[str, LazyArray]:
        import dask.array

        return {
            name: dask.array.from_array(array, chunks=array.chunks, name=False)
            for name, array in self._arrays.items()
        }
