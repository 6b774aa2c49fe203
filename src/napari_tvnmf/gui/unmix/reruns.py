"""Unmixing one cube again and again, in a worker, reusing what earlier runs worked out."""

import threading
import time
import zlib
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from napari_tvnmf.analysis.spectra.regions import sample_pixels
from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.gui.results.materials import Found, Material, fitted_spectra
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.gui.unmix.succession import to_hold
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

T = TypeVar("T")

_DRAFT_SECONDS = 0.5
_MOST_HELD = 4
_LARGEST_HELD_BYTES = 2**27


class Solved(NamedTuple):
    """`held` are the materials that had to be locked, which `request` then has as known."""

    request: Request
    result: UnmixResult
    held: Sequence[Material] = ()


def with_locked(request: Request, materials: Sequence[Material]) -> Request:
    """The request with these materials as known spectra, which are on the cube's bands."""
    if not materials:
        return replace(request, known=None)
    known = Spectra([item.spectrum for item in materials], [item.name for item in materials])
    return replace(request, known=known)


def worth_holding(result: UnmixResult) -> bool:
    maps = result.abundances
    return isinstance(maps, np.ndarray) and maps.nbytes <= _LARGEST_HELD_BYTES


class Reruns:
    """It holds the last few results, so that one worked out ahead shows at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pixels: Hashable = None
        self._held: dict[Hashable, UnmixResult] = {}
        self._cache = UnmixCache()

    def solve(
        self,
        request: Request,
        table: Sequence[Material],
        removed: Sequence[Material] = (),
        *,
        afresh: bool = False,
    ) -> Work:
        """It yields drafts as `Found`, and returns `Solved`."""
        steps = self.with_cache(request, partial(self._unmix, request), afresh=afresh)
        result = yield from _with_drafts(steps)
        asked_fewer = request.settings.n_endmembers is not None
        held = to_hold(table, removed, fitted_spectra(result)) if asked_fewer else []
        if held:
            request = with_locked(request, [item for item in table if item.locked or item in held])
            result = yield from self.with_cache(request, partial(self._unmix, request))
        return Solved(request, result, held)

    def with_cache(
        self, request: Request, work: Callable[[UnmixCache], Steps[T]], *, afresh: bool = False
    ) -> Steps[T]:
        """`work`, once it has the cache of the request's pixels to itself."""
        # A run that was cancelled may still be on its last step.
        while not self._lock.acquire(timeout=0.05):
            yield Progress("Starting", 0)
        try:
            if (pixels := (request.pixels, _checksum(request))) != self._pixels or afresh:
                self._pixels, self._held, self._cache = pixels, {}, UnmixCache()
            return (yield from work(self._cache))
        finally:
            self._lock.release()

    def _unmix(self, request: Request, cache: UnmixCache) -> Steps[UnmixResult]:
        from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps

        result = self._held.pop(request.key, None) or (
            yield from unmix_steps(
                request.cube,
                request.settings,
                mask=request.mask(),
                known=request.known,
                cache=cache,
            )
        )
        if worth_holding(result):
            self._held = dict([*self._held.items(), (request.key, result)][-_MOST_HELD:])
        return result


def _checksum(request: Request) -> tuple[int, ...]:
    """For edits in place, of which napari sends no word. A large cube is only sampled."""
    data, arrays = request.cube.data, [request.mask()]
    if isinstance(data, np.ndarray):
        arrays.append(sample_pixels(data))
        if data.nbytes <= _LARGEST_HELD_BYTES:
            with np.errstate(all="ignore"):
                arrays.append(data.sum(axis=-1))
    return tuple(zlib.crc32(array.tobytes()) for array in arrays if array is not None)


def _with_drafts(steps: Steps[UnmixResult]) -> Work:
    """`steps`, with a `Found` now and then: seldom enough that drawing does not slow the run."""
    due = time.monotonic() + _DRAFT_SECONDS
    with closing(steps):
        while True:
            try:
                progress = next(steps)
            except StopIteration as stop:
                return stop.value
            if progress.snapshot and (started := time.monotonic()) >= due:
                yield Found.of(*progress.snapshot())
                due = time.monotonic() + max(_DRAFT_SECONDS, 6 * (time.monotonic() - started))
            yield progress
