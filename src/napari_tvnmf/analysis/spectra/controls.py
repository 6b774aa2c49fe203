"""The spectra of labels and of autofluorescence, from images of samples that hold only those."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.inputs.validation import as_cube, require_image_axes
from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.analysis.spectra.medium import SIGNIFICANT, find_medium, window_grid
from napari_tvnmf.analysis.spectra.resampling import resample
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.palette import label_colors
from napari_tvnmf.model.provenance import steps_of
from napari_tvnmf.model.spectra import AUTOFLUORESCENCE, Holding, Spectra
from napari_tvnmf.model.steps import Steps, within

_ALIKE = 0.1
"""Within this many radians, unmixing makes the noise ten times as large."""


class DrawnControl(NamedTuple):
    """The part of a cube where `region`, over (..., y, x), is true."""

    cube: Cube
    region: Array


@dataclass(frozen=True)
class _Measured:
    """One replicate's spectrum, each band's standard error, and what was done to get it."""

    spectrum: Array
    error: Array
    done: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def control_steps(
    controls: Mapping[str, Any], unlabelled: Any, read: Callable[[Path], Cube]
) -> Steps[Spectra]:
    """`control_spectra`, with progress. Its warnings are the `guesses` of the spectra."""
    groups = _opened(controls, unlabelled, read)
    everything = [item for group in groups.values() for item in group]
    cubes = [item.cube for item in everything if isinstance(item, DrawnControl)]
    model = cubes[0] if cubes else _described(everything[0])
    bands = _common_bands(cubes)
    has_unlabelled = len(groups) > len(controls)
    found: dict[str, _Measured] = {}
    # Autofluorescence goes first, since it is taken out of the others.
    names = list(groups)
    for done, name in enumerate(names[-1:] + names[:-1] if has_unlabelled else names):
        under = found.get(AUTOFLUORESCENCE) if has_unlabelled else None
        pooling = _pooled(name, groups[name], model, bands, under)
        found[name] = yield from within(pooling, done / len(names), (done + 1) / len(names))

    # How bright a control is says nothing about a sample, so all are made equally bright.
    values = np.array([found[name].spectrum for name in names])
    totals = np.nansum(values, axis=1)
    is_image = [isinstance(groups[name][0], DrawnControl) for name in names]
    values *= (np.mean(totals[is_image]) if any(is_image) else 1) / totals[:, None]
    files = [path for item in everything for path in _described(item).sources]
    spectra = Spectra(values, names, model.band_centers, model.band_unit, sources=files)
    doubts = [doubt for name in names for doubt in found[name].doubts]
    spectra.guesses = (*doubts, *_confusions(values, names))
    notes = tuple(f"{name}: {', '.join(found[name].done)}." for name in names if found[name].done)
    defaults = {"maps": "signal", "n_endmembers": len(names)}
    steps = steps_of(cubes[0].provenance) if cubes else None
    spectra.holding = Holding(
        defaults,
        True,
        preparation=steps,
        colors=label_colors(names),
        notes=notes,
        warnings=spectra.guesses,
    )
    return spectra


def _opened(
    controls: Mapping[str, Any], unlabelled: Any, read: Callable[[Path], Cube]
) -> dict[str, list[DrawnControl | Spectra]]:
    if not isinstance(controls, Mapping):
        raise InputError('controls must be a dict of each label\'s control: {"GFP": "gfp.tif"}.')
    given = {str(name): control for name, control in controls.items()}
    if unlabelled is not None and not (isinstance(unlabelled, list | tuple) and not unlabelled):
        if AUTOFLUORESCENCE in given:
            raise InputError(
                f"A control is called {AUTOFLUORESCENCE}, which is the name of the unlabelled "
                "samples' spectrum. Rename it, or give it among those."
            )
        given[AUTOFLUORESCENCE] = unlabelled
    if not given:
        raise InputError("There is no control. Give one for each label, or an unlabelled sample.")
    groups = {}
    for name, control in given.items():
        try:
            groups[name] = [_replicate(item, read) for item in _replicates(control)]
        except InputError as error:
            raise InputError(f"The control of {name}: {error}") from error
    return groups


def _replicates(control: Any) -> Sequence[Any]:
    if not isinstance(control, list | tuple) or isinstance(control, DrawnControl):
        return [control]
    if not control:
        raise InputError("The list is empty. Give at least one image or spectrum.")
    return [control] if all(isinstance(item, Real) for item in control) else control


def _replicate(item: Any, read: Callable[[Path], Cube]) -> DrawnControl | Spectra:
    if isinstance(item, DrawnControl | Spectra):
        return item
    cube = as_cube(read(Path(item)) if isinstance(item, str | PathLike) else item, -1)
    if cube.data.ndim == 1:
        return Spectra(np.asarray(cube.data), None, cube.band_centers, cube.band_unit)
    require_image_axes(cube, "Give a spectrum as one row of numbers.")
    return DrawnControl(cube, np.broadcast_to(True, cube.data.shape[:-1]))


def _described(item: DrawnControl | Spectra) -> Cube | Spectra:
    return item.cube if isinstance(item, DrawnControl) else item


def _common_bands(cubes: list[Cube]) -> Array:
    """The bands that are good in every image, which must all have the same."""
    for cube in cubes[1:]:
        ours, theirs = cubes[0].band_centers, cube.band_centers
        if len(cube.good_bands) != len(cubes[0].good_bands):
            difference = f"{len(cube.good_bands)} bands", f"{len(cubes[0].good_bands)}"
        elif ours is not None and theirs is not None and not np.allclose(ours, theirs, rtol=0.01):
            difference = f"bands from {theirs[0]:g} to {theirs[-1]:g}", "others"
        else:
            continue
        raise InputError(
            f"“{cube.name}” has {difference[0]}, but “{cubes[0].name}” has {difference[1]}. "
            "Record all controls with the same settings as the samples."
        )
    return np.flatnonzero(np.all([cube.good_bands for cube in cubes], axis=0))


def _pooled(
    name: str,
    replicates: list[DrawnControl | Spectra],
    model: Cube | Spectra,
    bands: Array,
    under: _Measured | None,
) -> Steps[_Measured]:
    """The mean shape of the replicates, in which each counts alike however bright it is."""
    parts = []
    for done, item in enumerate(replicates):
        try:
            if isinstance(item, Spectra):
                parts += _as_given(item, model)
            else:
                part = done / len(replicates), (done + 1) / len(replicates)
                parts.append((yield from within(_measured(item, bands, under), *part)))
        except InputError as problem:
            which = f" (“{item.cube.name}”)" if isinstance(item, DrawnControl) else ""
            raise InputError(f"The control of {name}{which}: {problem}") from problem
    spectra, errors = (
        np.array(rows) for rows in zip(*((p.spectrum, p.error) for p in parts), strict=True)
    )
    totals = np.nansum(spectra, axis=1, keepdims=True)
    weights = totals.mean() / totals / len(parts)
    mean, error = np.sum(weights * spectra, axis=0), np.linalg.norm(weights * errors, axis=0)
    done_to = list(dict.fromkeys(step for part in parts for step in part.done))
    doubts = [f"The control of {name} {doubt}" for part in parts for doubt in part.doubts]
    if len(parts) > 1:
        done_to.append(f"{len(parts)} replicates pooled")
        if (angle := spectral_angles(spectra, spectra).max()) > 2 * _ALIKE:
            doubts.append(
                f"The replicates of {name} differ by {np.degrees(angle):.0f}°. Check that they "
                "hold the same label, and were recorded with the same settings."
            )
    return _Measured(mean, error, tuple(done_to), tuple(dict.fromkeys(doubts)))


def _as_given(spectra: Spectra, model: Cube | Spectra) -> list[_Measured]:
    done: tuple[str, ...] = ()
    ours, theirs = spectra.band_centers, model.band_centers
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        spectra, done = resample(spectra, theirs, model.band_unit), ("resampled",)
    n_bands = len(model.good_bands) if isinstance(model, Cube) else model.values.shape[1]
    if spectra.values.shape[1] != n_bands:
        raise InputError(
            f"The spectrum has {spectra.values.shape[1]} values, but the other controls have "
            f"{n_bands} bands. Give one value for each band."
        )
    values = np.maximum(spectra.values, 0)
    if not (np.isfinite(totals := np.nansum(values, axis=1)) & (totals > 0)).all():
        raise InputError("The spectrum has no positive value, or an infinite one. Correct it.")
    return [_Measured(row, 0 * row, done) for row in values]


def _measured(control: DrawnControl, bands: Array, under: _Measured | None) -> Steps[_Measured]:
    """The mean of the sample's bright windows less the medium, and less what lies `under` it."""
    cube, region = control
    grid = yield from window_grid(PixelSource(cube.data), bands, region=region)
    medium, usable = find_medium(grid), grid.inside & np.isfinite(grid.levels)
    if not usable.any():
        raise InputError("The region holds no data. Draw it over the sample.")
    spectra, peaks = grid.spectra[usable], grid.peaks[usable]
    noise = float(np.linalg.norm(medium.scatter))
    # The darkest part of an image with one label differs from the rest only in how much it has.
    base, done, doubts = medium.spectrum, ["offset and medium taken out"], []
    if not medium.is_empty and not region.all():
        base = np.full(len(bands), max(base.min(), 0))
    bright = _bright(spectra - base, noise)
    if not bright.any():
        base, done, bright = 0 * base, [], np.ones(len(spectra), bool)
        doubts.append(
            "is evenly bright, so the detector's offset could not be taken out. If it has one, "
            "use an image with an empty part, or subtract it in Prepare."
        )
    spectra = own = spectra - base
    glow = None if under is None else np.nan_to_num(under.spectrum[bands])
    if glow is not None:
        own = spectra - np.outer(spectra @ glow, glow) / (glow @ glow)
        unlike = np.linalg.norm(own, axis=1) > _ALIKE * np.linalg.norm(spectra, axis=1)
        # Photon noise is larger in the sample than in the medium.
        noise = max(noise, 1.5 * float(np.median(np.abs(grid.noise[usable][bright]))))
        bright = _bright(own * unlike[:, None], noise, by_length=True)
        if not bright.any():
            raise InputError(
                "It shows nothing but autofluorescence. Choose an image in which the label is seen."
            )
    chosen = _typical(own, bright, noise)
    if np.count_nonzero(bright & ~chosen) > _ALIKE**2 * bright.sum():
        done.append("spots of another colour ignored")
    if (chosen & (peaks < peaks.max())).any():
        chosen &= peaks < peaks.max()  # The largest value may be the detector's limit.
    # Capped, so that the rim of a bead has no more say than the sample.
    lengths = np.linalg.norm(spectra[chosen], axis=1)
    weights = np.minimum(np.quantile(lengths, 0.9) / (lengths + 1e-300), 1)
    mean = np.average(spectra[chosen], axis=0, weights=weights)
    error = medium.scatter * np.sqrt(1 / chosen.sum() + 1 / medium.count)
    if glow is not None and under is not None:
        mean = _without(mean, error, glow, np.nan_to_num(under.error[bands]))
        done.append("autofluorescence taken out")
    if not mean.max() > 0:
        raise InputError("It has no positive signal. Choose an image in which the sample is seen.")
    full = np.full((2, len(cube.good_bands)), np.nan)
    full[:, bands] = np.maximum(mean, 0), error
    return _Measured(full[0], full[1], tuple(done), tuple(doubts))


def _bright(excess: Array, noise: float, *, by_length: bool = False) -> Array:
    """The windows that stand out. Their threshold goes by area, which a bead has little of."""
    heights = np.linalg.norm(excess, axis=1) * (by_length | (excess.sum(axis=1) > 0))
    clear = heights > SIGNIFICANT / 2 * noise + 1e-6 * heights.max()
    return clear & (heights >= np.quantile(heights[clear], 0.75) / 2) if clear.any() else clear


def _typical(spectra: Array, among: Array, noise: float) -> Array:
    """Those windows whose shape is near the median shape. Beads and debris have another."""
    lengths = np.linalg.norm(spectra, axis=1) + 1e-300
    median = np.median((spectra / lengths[:, None])[among], axis=0)
    angles = np.nan_to_num(spectral_angles(spectra, median[None])[:, 0])
    # A bright window has little noise to excuse it.
    excess = angles / np.hypot(_ALIKE / 2, noise / lengths)
    typical: Array = among & (excess <= 2.5 * max(np.median(excess[among]), 0.5))
    return typical


def _without(spectrum: Array, error: Array, glow: Array, glow_error: Array) -> Array:
    """Take out as much `glow` as leaves no band negative beyond its error.

    This assumes that the label is dark in some band where autofluorescence is bright.
    """
    lit = glow > glow.max() / 5
    ratios = spectrum[lit] / glow[lit]
    errors = np.hypot(error[lit], ratios * glow_error[lit]) / glow[lit] + 1e-300
    dark = ratios - 2 * errors <= np.min(ratios + 2 * errors)
    rest: Array = spectrum - glow * np.average(ratios[dark], weights=errors.min() / errors[dark])
    return rest


def _confusions(values: Array, names: list[str]) -> list[str]:
    """A warning for each pair that is alike, or else for each that the others can imitate."""
    values = values[:, np.isfinite(values).all(axis=0)]
    if len(names) > values.shape[1]:
        return [
            f"{len(names)} spectra cannot be told apart with only {values.shape[1]} bands. "
            "Leave some out, or record more channels."
        ]
    angles = spectral_angles(values, values)
    remedy = "Their maps will be noisy and mixed up. Check the controls, or leave one out."
    if pairs := np.argwhere(np.triu(angles < _ALIKE, 1)).tolist():
        return [
            f"{names[first]} and {names[second]} can hardly be told apart: their spectra differ "
            f"by {np.degrees(angles[first, second]):.1f}°. {remedy}"
            for first, second in pairs
        ]
    units = values / (np.linalg.norm(values, axis=1, keepdims=True) + 1e-300)
    gains = np.sqrt(np.diag(np.linalg.inv(units @ units.T + 1e-12 * np.eye(len(units)))))
    if imitated := [name for name, gain in zip(names, gains, strict=True) if gain > 2 / _ALIKE]:
        return [f"{', '.join(imitated)} can hardly be told from mixtures of the others. {remedy}"]
    return []
