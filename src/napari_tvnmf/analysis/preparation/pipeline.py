"""`prepare`: the steps, checked against a cube and run in order."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.analysis.execution.blocks import each_region, shifted
from napari_tvnmf.analysis.execution.workers import serial_blas
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.inputs.validation import as_cube
from napari_tvnmf.analysis.preparation.alignment import Alignment, alignment_window
from napari_tvnmf.analysis.preparation.baseline.removal import Baseline, BaselinePlan
from napari_tvnmf.analysis.preparation.binning import Binning
from napari_tvnmf.analysis.preparation.calibration import Calibration, clipping_level, full_scale_of
from napari_tvnmf.analysis.preparation.known_spectra import in_prepared_units, raw_or_not
from napari_tvnmf.analysis.preparation.references import reference_for
from napari_tvnmf.analysis.preparation.registration.removal import Registration, check_registrable
from napari_tvnmf.analysis.preparation.streaming import ComputedCube, read_part
from napari_tvnmf.analysis.spectra.known import on_bands_of
from napari_tvnmf.model.arrays import Array, LazyArray, block_shape, split
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.provenance import PreparationRecord
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Progress, Steps

_ALL = slice(None)
_STAGE = "Preparing the spectra"
_READ_VALUES = 2**24
"""The most raw values that are held at once."""


class Preparation:
    """The steps for one cube. It reads the references at once, and the cube only when asked."""

    def __init__(self, data: Any, settings: PrepareSettings, read: Callable[[Path], Cube]) -> None:
        self.raw = raw = as_cube(data, -1)
        self._source = PixelSource(raw.data)
        self._dtype = np.dtype(self._source.float_type)
        references = {
            role: reference_for(raw, role, given, read)
            for role in ("dark", "white")
            if (given := getattr(settings, role)) is not None
        }
        self.settings = replace(settings, **{role: ref.record for role, ref in references.items()})
        self._sources = [path for reference in references.values() for path in reference.sources]
        self._calibration = Calibration(
            references.get("dark"), references.get("white"), settings.absorbance
        )
        self._calibration.check()
        if settings.register:
            check_registrable(raw)
        self.registration: Registration | None = None
        self._window = settings.align and alignment_window(raw, settings.align)
        ratios = settings.absorbance or settings.white is not None
        self.binning = Binning.of(raw, settings.bin_pixels, settings.bin_bands, average=ratios)
        self._binned = self.binning.described(raw)
        self._plan = None
        if settings.baseline:
            self._plan = BaselinePlan.of(
                self._binned,
                settings.baseline,
                settings.baseline_range,
                settings.baseline_stiffness,
            )
        self._alignment: Alignment | None = None
        self._baseline: Baseline | None = None
        self._learnt, self._lock = False, threading.Lock()
        shape = self.binning.shape(raw.data.shape)
        self.computed = ComputedCube(self.region, shape, self._dtype, self._chunks(shape))

    @property
    def needs_whole_spectra(self) -> bool:
        """Whether one prepared band depends on distant raw ones."""
        return bool(self._window or self._plan or self.binning.order is not None)

    @property
    def baseline_stiffness(self) -> float | None:
        """That of a smooth baseline, once it is learnt."""
        return self._baseline.stiffness if self._baseline else None

    @property
    def _hides_saturation(self) -> bool:
        """Whether clipped values cease to be equal, so that repair could no longer find them."""
        steps = set(self.settings.chosen()) - {"bin_pixels", "bin_bands"}
        return bool(steps - {"dark"} if isinstance(self.settings.dark, float) else steps)

    def learn(self) -> None:
        """Fit the steps that depend on the data, once, each on a sample of what reaches it."""
        if self._learnt:
            return
        # On one thread, BLAS rounds alike whoever asks first.
        with self._lock, serial_blas():
            if self._learnt:
                return
            if self._hides_saturation:
                raw = ComputedCube.reading(self.raw.data).sample()
                self._calibration = self._calibration.clipped_at(clipping_level(raw))
                if self.settings.absorbance and self.settings.white is None:
                    self._calibration = replace(self._calibration, full_scale=full_scale_of(raw))
            calibrated = ComputedCube(self._calibrated, self.raw.data.shape, self._dtype)
            if self.settings.register:
                self.registration = Registration(calibrated, self.raw.good_bands)
            if self._window:
                registered = replace(calibrated, compute=self._registered)
                self._alignment = Alignment(self._window, registered.sample())
            if self._plan:
                sample = replace(self.computed, compute=self._with_baseline).sample()
                self._baseline = Baseline(self._plan, sample)
            self._learnt = True

    def region(self, region: Region, bands: slice = _ALL) -> Array:
        """Some bands of a region of the prepared image, worked out in blocks that fit the cache."""
        self.learn()
        wanted, read = bands, _ALL
        if not self.needs_whole_spectra and bands.step in (None, 1):
            start, stop, _ = bands.indices(self.computed.shape[-1])
            factor = self.binning.factors[-1]
            wanted, read = _ALL, slice(start * factor, stop * factor)
        shape = tuple(part.stop - part.start for part in region)
        n_bands = len(range(self._source.n_bands)[read]) // self.binning.factors[-1]
        prepared = np.empty((*shape, n_bands), self._dtype)
        for piece in split(shape, self._readable(shape, n_bands)):
            self._fill(prepared[piece], shifted(piece, region), read)
        return prepared[..., wanted]

    def before_baseline(self, region: Region) -> Array:
        """A region of the prepared image with its baseline still in."""
        self.learn()
        return self._with_baseline(region)

    @property
    def described(self) -> Cube:
        """The prepared cube's bands and geometry, on the raw cube's data."""
        good = self._binned.good_bands & (self._plan.valid if self._plan else True)
        return with_changes(self._binned, good_bands=good)

    def cube_steps(
        self, lazy: Callable[[ComputedCube], LazyArray], *, in_memory: bool = False
    ) -> Steps[Cube]:
        """The prepared cube: `lazy` if the raw one is, unless it is wanted `in_memory`."""
        if in_memory or self._source.in_memory:
            yield Progress(_STAGE, 0.0)
            data = np.empty(self.computed.shape, self._dtype)
            yield from each_region(
                PixelSource(data),
                self._blocks(data.shape),
                lambda _, region: self.region(region),
                data.__setitem__,
                _STAGE,
            )
        else:
            data = lazy(self.computed)
        before = self.raw.provenance
        record = PreparationRecord(self.settings, self.known_spectra)
        noise = before.original_noise
        if noise is not None:
            noise = self._noise_after(noise)
        return with_changes(
            self.described,
            data=data,
            sources=(*self.raw.sources, *self._sources),
            provenance=replace(
                before,
                original_noise=noise,
                preparation=(*before.preparation, record),
                modality="absorbance" if self.settings.absorbance else before.modality,
            ),
        )

    def known_spectra(self, known: Spectra) -> Spectra:
        """Known spectra through the steps that they have not been through yet."""
        self.learn()
        binned, done = self.binning.factors[-1] > 1, []
        if binned and _is_on_bands(known, self._binned):
            versions = [known.values]
        elif known.band_centers is None and known.values.shape[1] != self._source.n_bands:
            return known
        else:
            versions = [given := on_bands_of(self.raw, known).values]
            if (calibrated := self._calibration.calibrated_spectra(given)) is not given:
                versions.append(calibrated)
            if binned:
                versions = list(map(self.binning.binned_spectra, versions))
                done.append("their bands were binned")
        if self._baseline:
            versions = list(map(self._baseline.removed_from_known, versions))
            done.append("their baselines were removed")
        values = versions[0]
        if versions[1:]:
            ratios = self.settings.absorbance or self.settings.white is not None
            raw = np.nanmean(ComputedCube.reading(self.raw.data).sample()) if ratios else 0
            values = in_prepared_units(values, versions[1], float(raw), self.computed.sample())
            done.append(raw_or_not(known.names, values, versions[0]))
        centers, unit = self._binned.band_centers, self._binned.band_unit
        spectra = Spectra(values, known.names, centers, unit, sources=known.sources)
        note = f"Known spectra, in Prepare's steps: {'; '.join(done)}."
        spectra.holding = known.holding.noting(note) if done else known.holding
        return spectra

    def __getstate__(self) -> dict[str, Any]:
        # A cluster's workers get what was learnt, and need not each sample the cube.
        self.learn()
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _fill(self, prepared: Array, region: Region, bands: slice) -> None:
        """Read the raw `bands` of a region at once, and prepare them block by block."""
        source = self.binning.source_of(region)
        read = self._registered if self.registration else partial(read_part, self.raw.data)
        values = read(source, bands)
        for block in self._blocks(prepared.shape):
            part = values[self.binning.source_of(block)]
            if not self.registration:
                placed = self.binning.source_of(shifted(block, region))
                part = self._calibration.calibrated(part, placed, bands, self._dtype)
            part = self._aligned_and_binned(part)
            prepared[block] = self._baseline.removed(part) if self._baseline else part

    def _chunks(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """The raw cube's, as far as memory allows, since it may decode each of them whole."""
        raw = block_shape(self.raw.data.shape)
        if self._source.is_dask:
            # Registration reads a margin around each part, and so calls for large ones.
            raw = self.raw.data.chunksize if self.settings.register else self._source.stored_chunks
        sides = [max(a // b, 1) for a, b in zip(raw, self.binning.factors[:-1], strict=False)]
        return (*self._readable(sides, shape[-1]), shape[-1])

    def _readable(self, shape: Sequence[int], n_bands: int) -> list[int]:
        """A shape of prepared pixels, halved until their raw values may be held at once."""
        most = max(_READ_VALUES // (n_bands * math.prod(self.binning.factors)), 1)
        sides = list(shape)
        while math.prod(sides) > most:
            axis = next(axis for axis, side in enumerate(sides) if side > 1)
            sides[axis] = math.ceil(sides[axis] / 2)
        return sides

    def _blocks(self, shape: tuple[int, ...]) -> list[Region]:
        values_per_pixel = shape[-1] * math.prod(self.binning.factors)
        return split(shape[:-1], block_shape((*shape[:-1], values_per_pixel)))

    def _calibrated(self, region: Region, bands: slice) -> Array:
        raw = read_part(self.raw.data, region, bands)
        return self._calibration.calibrated(raw, region, bands, self._dtype)

    def _registered(self, region: Region, bands: slice) -> Array:
        if self.registration is None:
            return self._calibrated(region, bands)
        return self.registration.registered(self._calibrated, region, bands)

    def _with_baseline(self, region: Region, bands: slice = _ALL) -> Array:
        values = self._registered(self.binning.source_of(region), _ALL)
        return self._aligned_and_binned(values)[..., bands]

    def _aligned_and_binned(self, values: Array) -> Array:
        return self.binning.binned(self._alignment.aligned(values) if self._alignment else values)

    def _noise_after(self, noise: Array) -> Array | None:
        """The noise that a denoised cube once had, in the prepared cube's bands and units."""
        if self.settings.absorbance:
            return None
        gain = np.diff(self._calibration.calibrated_spectra(np.outer([0, 1], noise)), axis=0)
        size = math.prod(self.binning.factors)
        scaled: Array = self.binning.binned_spectra(np.nan_to_num(gain))[0] / np.sqrt(size)
        return scaled


def _is_on_bands(known: Spectra, cube: Cube) -> bool:
    if known.values.shape[1] != len(cube.good_bands):
        return False
    ours, theirs = cube.band_centers, known.band_centers
    return ours is None or theirs is None or np.allclose(ours, theirs)
