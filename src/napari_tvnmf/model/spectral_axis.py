"""The one guess of which axis of an array holds the bands, for files and layers alike."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray

_SPECTRAL_LABEL = re.compile(r"c|ch|λ|(band|channel|wave|lambda|energy|spectr|raman).*", re.I)
_OTHER_LABEL = re.compile(r"[xyzt]|(time|depth|slice|plane|frame|row|col|scene|position).*", re.I)
# Profiles with less than this part of another axis's variety all have one shape.
_ONE_SHAPE = 0.25
# An image's own two axes seldom differ in variety by more than this factor.
_CLEARLY_LESS = 0.95
_SAMPLE_SIDE = 32


class AxisGuess(str):
    """One of a cube's `guesses`: the sentence that says which axis was taken to hold the bands."""


def named_spectral_axis(labels: Sequence[str]) -> int | None:
    """The axis that is named as spectral, or the only one that is not named as something else.

    >>> named_spectral_axis("zcyx"), named_spectral_axis(["z", "0", "y", "x"])
    (1, 1)
    """
    for axis, label in enumerate(labels):
        if _SPECTRAL_LABEL.fullmatch(label):
            return axis
    rest = [axis for axis, label in enumerate(labels) if not _OTHER_LABEL.fullmatch(label)]
    return rest[0] if len(rest) == 1 else None


def guess_spectral_axis(
    data: LazyArray,
    labels: Sequence[str] = (),
    calibrated: Sequence[bool] = (),
    *,
    usual: int | None = None,
    read_lazy: bool = False,
) -> int:
    """The likeliest spectral axis of an array with three or more axes.

    Names count first, then which axes are `calibrated` with a step or unit, as bands seldom are,
    then the data and its shape. Where a file's format has a `usual` axis for the bands, that stands
    unless the values or the shape plainly show another. Only a NumPy array's values are looked at,
    unless `read_lazy` is set.

    >>> guess_spectral_axis(np.ones((64, 64, 200))), guess_spectral_axis(np.ones((1, 28, 9, 9)))
    (2, 1)
    """
    if (named := named_spectral_axis(labels)) is not None:
        return named
    if usual is not None:
        plain_axis = _plain_band_axis(data)
        return usual if plain_axis is None else plain_axis
    shape = tuple(data.shape)
    last = len(shape) - 1
    ruled_out = {axis for axis, label in enumerate(labels) if _OTHER_LABEL.fullmatch(label)}
    ruled_out |= {axis for axis, length in enumerate(shape) if length == 1}
    # Unless the bands come last, the last two axes are the image.
    places = [*range(last - 1), last]
    axes = [axis for axis in places if axis not in ruled_out] or places
    plain = [axis for axis in axes if len(calibrated) and not calibrated[axis]]
    # Beside image axes without a step, one that has a step may well be the wavelength.
    if plain and (calibrated[last - 1] or plain[0] != last):
        axes = plain
    if axes == [last]:
        return last
    candidates = [axis for axis in axes if axis != last]
    leading = max(candidates, key=lambda axis: (shape[axis], axis))
    if last in axes and _bands_come_last(data, leading):
        return last
    if len(candidates) > 1 and (read_lazy or isinstance(data, np.ndarray)):
        return _among_leading(data, candidates)
    return leading


def _plain_band_axis(data: LazyArray) -> int | None:
    """The first or the last of three axes, if the values or else the shape leave little doubt."""
    if len(data.shape) != 3:
        return None
    if (evident := _evident_band_axis(data)) is not None:
        return evident
    first, middle, last = data.shape
    # A square image is likelier than one whose width happens to equal its number of bands.
    if first == middle != last or min(first, middle) >= max(2 * last, _SAMPLE_SIDE):
        return 2
    return 0 if 1 < first != middle == last >= _SAMPLE_SIDE else None


def _bands_come_last(data: LazyArray, leading: int) -> bool:
    shape = tuple(data.shape)
    no_square, is_loaded = len(set(shape[-3:])) != 2, type(data) is np.ndarray
    if no_square and is_loaded and min(shape[leading], *shape[-2:]) >= _SAMPLE_SIDE:
        sample = _even_sample(data)
        return _variety(sample, len(shape) - 1) <= _variety(sample, leading)
    if (evident := _evident_band_axis(data)) is not None:
        return evident != leading
    # An image's two sides are usually more alike than a side and the number of bands.
    return _aspect(*shape[-3:-1]) <= _aspect(*shape[-2:])


def _among_leading(data: LazyArray, axes: list[int]) -> int:
    """Tell the bands from depth and time.

    A few materials peak in a few bands, while objects lie at any depth and noise peaks at any
    time. Profiles that all have one shape, as through focus or bleaching, are no spectra either.
    """
    steps = [-(-length // _SAMPLE_SIDE) for length in data.shape]
    sample = np.asarray(data[tuple(slice(step // 2, None, step) for step in steps)], np.float32)
    sample = np.nan_to_num(sample, posinf=0, neginf=0)
    sample -= np.percentile(sample, 5)
    richness, scatter = {}, {}
    for axis in axes:
        profiles = np.moveaxis(sample, axis, -1).reshape(-1, sample.shape[axis])
        totals = profiles.sum(axis=1)
        bright = profiles[totals >= np.percentile(totals, 90)]
        values = np.linalg.svd(profiles, compute_uv=False)
        noise = values[-1] if len(values) > 4 else 0
        richness[axis] = (values[1] - noise) / values[0] if len(values) > 1 and values[0] else 0
        # The number of places at which they peak, as the inverse of Simpson's index.
        places = 1 / np.sum((np.bincount(bright.argmax(axis=1)) / len(bright)) ** 2)
        scatter[axis] = places / np.sqrt(sample.shape[axis])
    varied = [axis for axis in axes if richness[axis] >= _ONE_SHAPE * max(richness.values())]
    return min(varied, key=lambda axis: (scatter[axis], -axis))


def _aspect(first: int, second: int) -> float:
    return max(first, second) / max(min(first, second), 1)


def _even_sample(data: Array) -> Array:
    """As many places along each axis, so that the axes compare; one along a short axis."""
    places = (np.linspace(0, n - 1, _SAMPLE_SIDE if n >= _SAMPLE_SIDE else 1) for n in data.shape)
    sample = data[np.ix_(*(along.astype(int) for along in places))]
    return np.nan_to_num(sample.astype(float), posinf=0, neginf=0)


def _variety(sample: Array, axis: int) -> float:
    """The effective rank of the profiles along `axis`. A few materials keep the spectra's low."""
    values = np.linalg.svd(_profiles(sample, axis), compute_uv=False)
    return float(values.sum() / values[0]) if values[0] else 0.0


def can_be_judged(data: Any) -> bool:
    """Whether an array has three axes, and enough of each."""
    return len(data.shape) == 3 and min(data.shape) >= _SAMPLE_SIDE


def _evident_band_axis(data: Array) -> int | None:
    """The first or the last of three axes, or None unless the values plainly show which.

    An axis along which the scene is uniform has little variety too, but a flat mean profile.
    """
    if type(data) is not np.ndarray or not can_be_judged(data):
        return None
    sample = _even_sample(data)
    sample /= np.abs(sample).max() or 1
    varieties = [_variety(sample, axis) for axis in range(3)]
    relief = [_profiles(sample, axis).mean(axis=1).var() for axis in range(3)]
    least, second, most = np.argsort(varieties)
    is_clear = varieties[least] < _CLEARLY_LESS * varieties[second]
    # Bands are last by convention, so it takes more to put them first.
    rival = (min if least == 2 else max)(relief[second], relief[most])
    return int(least) if least != 1 and is_clear and relief[least] > rival else None


def _profiles(sample: Array, axis: int) -> Array:
    return np.moveaxis(sample, axis, 0).reshape(sample.shape[axis], -1)
