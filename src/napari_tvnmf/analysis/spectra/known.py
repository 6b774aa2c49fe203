"""Spectra that the user already knows, checked and put on the cube's bands."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.spectra.resampling import resample
from napari_tvnmf.analysis.spectra.stains import stain_spectra
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import held_spectra, renamed
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.model.provenance import steps_of
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Holding, Spectra
from napari_tvnmf.model.units import convert

_FADED, _FADING = 0.05, 0.25
"""Of its peak: a spectrum that ends below the first is over, and below the second, if it falls."""


class KnownSpectra(NamedTuple):
    """Non-negative `values` (m, band) on the cube's bands, NaN where a spectrum has none.

    The `holding` has its background on those bands too, and notes what was done on the way.
    """

    values: Array
    names: tuple[str, ...]
    holding: Holding = Holding()

    def all_names(self, count: int) -> tuple[str, ...]:
        """These names, then default ones up to `count`."""
        return (*self.names, *map(default_name, range(len(self.names), count)))

    def listed(self, which: Any) -> str:
        """The names for which `which` is true."""
        return ", ".join(name for name, is_in in zip(self.names, which, strict=True) if is_in)

    def noting(self, sentence: str) -> "KnownSpectra":
        return self._replace(holding=self.holding.noting(sentence))

    def covered(self, bands: UsedBands) -> UsedBands:
        """Those of `bands` in which every spectrum has a value."""
        covered = bands.keeping(np.isfinite(bands.take(self.values).sum(axis=0)))
        if not len(covered):
            raise InputError(
                "The known spectra have no band in common with each other and the cube. "
                "Check their range and units."
            )
        return covered

    def recorded_in(self, result: UnmixResult, allowed: UsedBands) -> UnmixResult:
        """`result` with these names and colours, and with what was done to the spectra."""
        holding, details = self.holding, dict(result.details)
        if holding.notes:
            details["choices"] = [*holding.notes, *details.get("choices", [])]
        warnings = (*holding.warnings, *self._lost_bands(allowed), *result.warnings)
        misfit = result.details["residual"]
        if holding.is_final and misfit > 3 and result.variance_explained < 0.9:
            warnings += (
                f"The materials do not explain all of this image: the residual is {misfit:.1f} "
                "times the noise. Look at its map. If one is missing, raise their number.",
            )
        colors = (*holding.colors, *result.colors[len(holding.colors) :])
        result = replace(result, details=details, warnings=warnings, colors=colors)
        return renamed(result, self.all_names(len(result.names)))

    def _lost_bands(self, bands: UsedBands) -> tuple[str, ...]:
        """A warning if spectra that are short cost the fit more than a tenth of `bands`."""
        missing = np.isnan(bands.take(self.values))
        lost = bands.positions[bands.indices][missing.any(axis=0)]
        if len(lost) <= len(bands) / 10:
            return ()
        return (
            f"{len(lost)} of {len(bands)} bands, between {lost.min():g} and {lost.max():g}, were "
            f"left out because these known spectra have no value there: "
            f"{self.listed(missing.any(axis=1))}. Give spectra that cover them, with zeros where "
            "they are dark, or exclude those bands.",
        )

    def on(self, bands: UsedBands) -> Array:
        """The values on the bands in use. One of them may be zero, for shade."""
        values = bands.take(self.values)
        is_zero = ~values.any(axis=1)
        if is_zero.any() and (is_zero.all() or is_zero.sum() > 1 or self.values[is_zero].any()):
            raise InputError(
                f"The known spectrum '{self.names[np.flatnonzero(is_zero)[-1]]}' has no positive "
                "value in the bands that are used. Remove it, or check its range and units."
            )
        return values


def faint_among(values: Array) -> Array:
    """Which spectra are so much fainter than the brightest that they may be in other units."""
    faint: Array = values.sum(axis=1) < values.sum(axis=1).max(initial=0) / 50
    return faint


def shade_among(values: Array) -> Array:
    """Which spectra stand for shade: those that are faint and have no shape."""
    shade: Array = faint_among(values) & (values.std(axis=1) <= values.mean(axis=1) / 100)
    return shade


def as_spectra(known: Any) -> Spectra | None:
    """`known` as a user gave it: None, Spectra, an unmixing, stains, or an array (m, band)."""
    if isinstance(known, str | PathLike):
        return stain_spectra(str(known))
    if isinstance(known, UnmixResult):
        return held_spectra(known)
    if known is None or (hasattr(known, "__len__") and len(known) == 0):
        return None
    if isinstance(known, Spectra):
        return known
    try:
        count = len(np.atleast_2d(np.asarray(known, float)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"known must be Spectra, an unmixing or an array (m, band): {error}"
        ) from error
    return Spectra(known, [default_name(index) for index in range(count)])


def joined(sets: Sequence[Spectra]) -> Spectra:
    """Several sets of spectra as one, on all of their band centres, so that none loses detail."""
    if len(sets) == 1:
        return sets[0]
    placed = [item for item in sets if item.band_centers is not None]
    centers, unit = (placed[0].band_centers, placed[0].band_unit) if placed else (None, None)
    if len(placed) == len(sets):
        unit = next((item.band_unit for item in sets if item.band_unit), None)
        grids = [_centers_in(unit, item) for item in sets]
        centers = grids[0]
        if not all(np.array_equal(grid, centers) for grid in grids):
            centers = np.unique(np.concatenate(grids))
            sets = [resample(item, centers, unit) for item in sets]
    if len(counts := {item.values.shape[1] for item in sets}) > 1:
        raise InputError(
            f"The known spectra have {' or '.join(map(str, sorted(counts)))} bands, and not all "
            "have band centres. Give each file its band centres, or put all on the cube's bands."
        )
    values = np.vstack([item.values for item in sets])
    names = [name for item in sets for name in item.names]
    sources = [path for item in sets for path in item.sources]
    return Spectra(values, names, centers, unit, sources=sources)


def known_spectra(known: Any, cube: Cube) -> KnownSpectra:
    """`known` through the steps that prepared the cube, and on its bands."""
    if (spectra := as_spectra(known)) is None:
        return KnownSpectra(np.empty((0, len(cube.good_bands))), ())
    holding, centers = spectra.holding, spectra.band_centers
    background = None
    if holding.background is not None:
        background = Spectra(holding.background, None, centers, spectra.band_unit)
    theirs, ours = (
        set().union(*steps or []) for steps in (holding.preparation, steps_of(cube.provenance))
    )
    if holding.preparation != steps_of(cube.provenance) and "absorbance" not in theirs & ours:
        for record in cube.provenance.preparation:
            spectra, background = record.on_spectra(spectra), None
    found = KnownSpectra(on_bands_of(cube, spectra).values, tuple(spectra.names), spectra.holding)
    if skipped := theirs - ours - {"register", "align", "bin_pixels", "dark"}:
        warning = (
            f"The known spectra are for data that were prepared ({', '.join(sorted(skipped))}), "
            "but this cube was not. Prepare it alike, or its numbers cannot be compared."
        )
        found = found._replace(holding=replace(found.holding, warnings=(warning,)))
    target = cube.band_centers
    if centers is not None and target is not None and not _are_same(centers, target):
        found = found.noting("Known spectra: interpolated at the cube's band centres.")
    if (negative := (found.values < 0).any(axis=1)).any():
        found = found.noting(
            f"Known spectra: negative values of {found.listed(negative)} became 0."
        )
    values = np.where(np.isfinite(found.values), np.maximum(found.values, 0), np.nan)
    if not holding.is_final:
        order = slice(None) if target is None else np.argsort(target)
        values[:, order] = [_with_tails(spectrum) for spectrum in values[:, order]]
    if (short := (np.isnan(found.values) & ~np.isnan(values)).any(axis=1)).any():
        found = found.noting(
            f"Known spectra: {found.listed(short)} had faded where the values end, and went on "
            "fading beyond. Exclude those bands to do without that."
        )
    under = None if background is None else on_bands_of(cube, background).values[0]
    return found._replace(values=values, holding=replace(found.holding, background=under))


def on_bands_of(cube: Cube, known: Spectra) -> Spectra:
    """`known` resampled, if both have band centres; otherwise it must have the cube's bands."""
    n_bands = len(cube.good_bands)
    if known.band_centers is not None and cube.band_centers is not None:
        known = resample(known, cube.band_centers, cube.band_unit)
    if known.values.shape[1] != n_bands:
        raise InputError(
            f"The known spectra have shape {known.values.shape}, but the cube has {n_bands} "
            "bands. Give one spectrum a row, on the cube's bands, or give both their band centres."
        )
    return known


def _centers_in(unit: str | None, spectra: Spectra) -> Array:
    centers, own = np.asarray(spectra.band_centers), spectra.band_unit
    return convert(centers, own, unit) if own and unit else centers


def _are_same(centers: Array, others: Array) -> bool:
    return centers.shape == others.shape and np.allclose(centers, others)


def _with_tails(spectrum: Array) -> Array:
    """Continue each end at which the spectrum dies away, as emission spectra are listed."""
    for values in (spectrum, spectrum[::-1]):
        measured = np.flatnonzero(~np.isnan(values))
        if not len(measured):
            break
        end, peak = measured[-1], values[measured].max()
        last, before = values[end], values[measured[-2:][0]]
        if last <= _FADED * peak:
            values[end + 1 :] = 0
        elif last <= _FADING * peak and last < before:
            values[end + 1 :] = last * (last / before) ** np.arange(1, len(values) - end)
    return spectrum


def unit_change(factors: Array) -> Array:
    """Each factor if it is large enough to mean other units, and otherwise one."""
    return np.where(np.abs(np.log(factors)) < np.log(3), 1.0, factors)


def holding_background(spectra: Array, background: Array, sigma: Array) -> Array:
    """Which of the spectra lie on top of the background, given each band's noise."""
    rests, slack = spectra - background, np.minimum(3 * sigma.max(), background.mean() / 4)
    on_top: Array = np.all(rests > -slack, axis=1) & np.any(rests > 3 * sigma, axis=1)
    return on_top
