"""The medium: the even, empty part of an image, which holds only the detector's offset and glow."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps

SIGNIFICANT = 5.0
"""So many standard errors are no chance, even among thousands of windows."""

_MOST_VALUES = 2**24
_MOST_PLANES = 8
_LEAST_AREA = 0.04
"""The smallest share of an image that can be its medium."""

_MISMATCH = 0.1
"""A known spectrum may be off by this share of the signal."""


@dataclass(frozen=True)
class WindowGrid:
    """An image as the means of small squares: `spectra` (plane, y, x, band), NaN without data.

    `noise` is one draw of the noise in each one's level, which is its sum over bands. `peaks` are
    the largest single values, and `inside` is true for the windows that lie in a given region.
    """

    spectra: Array
    noise: Array
    peaks: Array
    inside: Array

    @property
    def levels(self) -> Array:
        levels: Array = self.spectra.sum(axis=-1)
        return levels


@dataclass(frozen=True)
class Medium:
    """The mean `spectrum` of a medium if `is_empty`, or else of the darkest part of the image.

    `scatter` is each band's standard deviation between its `count` windows. `dim` is the mean
    of the darker half of the image, whose many pixels give an offset more exactly, and
    `dim_error` is the standard error of one of its bands.
    """

    spectrum: Array
    scatter: Array
    count: int
    is_empty: bool
    dim: Array
    dim_error: float


def window_grid(
    source: PixelSource,
    bands: Array,
    fill_values: tuple[float, ...] = (),
    region: Array | None = None,
) -> Steps[WindowGrid]:
    """Average the given `bands` in windows. A large image is thinned, and blank planes skipped."""
    *leading, height, width = source.shape
    planes = list(np.ndindex(*leading))
    planes = [index for index in planes if region is None or region[index].any()]
    planes = planes[:: math.ceil(len(planes) / _MOST_PLANES) or 1]
    step = math.ceil(math.sqrt(len(planes) * height * width * len(bands) / _MOST_VALUES)) or 1
    # About fifty windows a side, but never so few that a tiny image has nothing to compare.
    shortest = math.ceil(min(height, width) / step)
    side = 1 if shortest < 16 else min(2 * max(shortest // 100, 1), 8)
    parts = []
    for done, index in enumerate(planes):
        yield Progress("Looking for the medium", done / len(planes))
        where = (*index, slice(None, None, step), slice(None, None, step))
        values = np.asarray(source.data[where])[..., bands].astype(np.float32)
        values[np.isinf(values)] = np.nan
        for fill in fill_values:
            values[(values == np.float32(fill)).all(axis=-1)] = np.nan
        if source.mask is not None:
            values[~source.mask[where]] = np.nan
        if np.nan_to_num(values).any():
            inside = np.ones(values.shape[:2]) if region is None else region[where]
            parts.append(_windows_of(values, inside, side))
    if not parts or np.isnan([part[0] for part in parts]).any(axis=-1).all():
        raise InputError("The image is empty. Choose one in which the sample is seen.")
    return WindowGrid(*map(np.array, zip(*parts, strict=True)))


def _windows_of(values: Array, inside: Array, side: int) -> tuple[Array, ...]:
    rows, columns = (length // side for length in values.shape[:2])

    def squares(image: Array) -> Array:
        whole = image[: rows * side, : columns * side]
        return whole.reshape(rows, side, columns, side, *image.shape[2:])

    pixels = squares(values)
    present = ~np.isnan(pixels)
    counts = present.sum(axis=(1, 3))
    spectra = pixels.sum(axis=(1, 3), where=present, dtype=float) / np.where(counts, counts, np.nan)
    pixels = np.where(present, pixels, spectra[:, None, :, None].astype(np.float32))
    # A chequerboard's two colours see the same scene, so their difference is noise.
    signs = (-1.0) ** np.arange(side) * (side > 1)
    noise = np.einsum("yixj,i,j->yx", pixels.sum(axis=-1), signs, signs) / side**2
    covered = squares(inside).mean(axis=(1, 3))
    return (
        spectra,
        noise,
        pixels.max(axis=(1, 3, 4)),
        (covered > 0) & (covered >= covered.max() / 2),
    )


def find_medium(grid: WindowGrid) -> Medium:
    """The darkest level that much of the image shares, if it is even and the sample stands out.

    The darkest windows themselves will not do, since they lie in the corners that the lamp misses.
    """
    levels = grid.levels
    valid = np.isfinite(levels)
    # Windows are chosen by their neighbours, so that their own noise does not bias their mean.
    around, unevenness = (part[valid] for part in _neighbourhoods(levels))
    spectra, levels, noise = grid.spectra[valid], levels[valid], grid.noise[valid]
    low, high = _lowest_mode(around)
    members = (around >= low) & (around <= high)
    deviation = float(np.sqrt(np.mean(noise[members] ** 2)))
    rounding = _rounding(levels)
    # A real medium is up to twice as uneven as its noise, and tissue mostly far more.
    roughness = float(np.median(unevenness[members]))
    is_even = roughness <= 2.5 * deviation + rounding
    stands_out = np.quantile(around, 0.998) - high > 3 * SIGNIFICANT * roughness + rounding
    if is_empty := bool(is_even and stands_out):
        members = (around >= low - deviation / 2) & (around <= high + deviation / 4)
    else:
        members = around <= np.quantile(around, _LEAST_AREA)
    # A speck in a dark place is no part of it.
    offsets = np.abs(levels - np.median(levels[members]))
    members &= offsets <= SIGNIFICANT * max(deviation, np.median(offsets[members])) + rounding
    chosen, is_dim = spectra[members], around <= np.median(around)
    error = float(np.sqrt(np.mean(noise[is_dim] ** 2) / spectra[is_dim].size))
    dim = spectra[is_dim].mean(axis=0)
    return Medium(chosen.mean(axis=0), chosen.std(axis=0), len(chosen), is_empty, dim, error)


def background_under(
    spectra: Array, medium: Medium, earlier: Array | None, insist: bool
) -> tuple[Array | None, str]:
    """What an image holds besides the known `spectra` (n, band), and where that was measured.

    Whatever the spectra can account for is left to them, provided that enough bands are spare to
    tell. `earlier` is another image's background. With `insist`, the answer is never None.
    """
    level, flat = medium.spectrum, np.ones(len(medium.spectrum))
    n_spare = len(flat) - len(spectra) - 1
    offset, has_offset = _offset(spectra, medium)
    if earlier is not None and n_spare > 0 and np.ptp(earlier) <= 1e-6 * np.abs(earlier).max():
        # An offset that is exact enough for a bright image may not be for a dim one.
        earlier, has_offset = None, True
    rest, free = (level - offset, [flat, -flat]) if earlier is None else (level - earlier, [])
    misfit, slack = _fit(rest, spectra, *free)[1], _MISMATCH * np.linalg.norm(rest)
    noise = SIGNIFICANT / 2 * np.linalg.norm(medium.scatter) / medium.count**0.5 + _rounding(level)
    # An even part may be a matrix of one material. But a mixture fits almost any glow roughly.
    is_matrix = min(_fit(rest, spectrum)[1] for spectrum in spectra) <= noise + slack
    is_own = n_spare <= 0 or (misfit > noise + slack / 10 and not is_matrix)
    if earlier is not None and is_matrix and rest.sum() > earlier.sum() / 4:
        is_own = False
    if medium.is_empty and is_own and (insist or np.linalg.norm(level) > noise):
        return level, "the medium, as measured in the empty part of this image"
    if earlier is not None:
        return earlier, "that of the earlier unmixing"
    is_foreign = n_spare > 1 and misfit > noise + 2 * slack
    if n_spare > 0 and has_offset and not is_foreign:
        return offset * flat, f"an offset of {offset:.4g}, which the known spectra do not explain"
    if insist or is_foreign or (n_spare <= 0 and np.ptp(level) < _MISMATCH * level.min()):
        return level, "the mean of the darkest part of this image"
    return None, "none"


def _offset(spectra: Array, medium: Medium) -> tuple[float, bool]:
    """The flat level that fits the dim half best beside the spectra, and whether it is needed."""
    flat = np.ones(len(medium.dim))
    amounts, misfit = _fit(medium.dim, spectra, flat, -flat)
    offset, darkest = float(amounts[-2] - amounts[-1]), float(medium.spectrum.mean())
    noise = SIGNIFICANT / 2 * medium.dim_error + _rounding(medium.dim)
    # Broad spectra in few bands can nearly pass for an offset. Then an empty place tells more.
    lead = np.linalg.norm(flat - flat @ np.linalg.pinv(spectra) @ spectra)
    if offset > darkest or (medium.is_empty and (darkest - offset) * lead < noise):
        offset = darkest
    return offset, _fit(medium.dim, spectra)[1] > max(2 * misfit, 2 * noise)


def _fit(target: Array, *spectra: Array) -> tuple[Array, float]:
    """The non-negative amounts of `spectra` that come nearest to `target`, and how near."""
    rays = np.vstack(spectra)
    lengths = np.linalg.norm(rays, axis=1) + 1e-300
    amounts, misfit = nnls(rays.T / lengths, target, maxiter=100 * len(rays))
    return amounts / lengths, float(misfit)


def _rounding(values: Array) -> float:
    return 1e-6 * float(np.abs(values).max())


def _neighbourhoods(levels: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the eight windows around each."""
    padded = np.pad(levels, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    squares = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), axis=(1, 2))
    ring = np.delete(squares.reshape(*levels.shape, 9), 4, axis=-1)
    ring = np.where(np.isnan(ring).all(axis=-1, keepdims=True), levels[..., None], ring)
    count = np.maximum(np.isfinite(ring).sum(axis=-1), 1)
    mean = np.nansum(ring, axis=-1) / count
    return mean, np.sqrt(np.nansum((ring - mean[..., None]) ** 2, axis=-1) / count)


def _lowest_mode(levels: Array) -> tuple[float, float]:
    """The ends of the lowest run of levels that lie twice as densely as those on either side."""
    from scipy.signal import find_peaks  # It takes a quarter of the start-up to import.

    ordered = np.sort(levels)
    count = min(max(round(_LEAST_AREA * len(ordered)), 30), len(ordered) // 2)
    widths = ordered[count:] - ordered[: len(ordered) - count]
    density = -np.log(widths + 1e-6 * np.ptp(ordered) + 1e-300)
    padded = np.r_[density.min() - 1, density, density.min() - 1]
    start = find_peaks(padded, prominence=np.log(2))[0][0] - 1
    return float(ordered[start]), float(ordered[start + count])
