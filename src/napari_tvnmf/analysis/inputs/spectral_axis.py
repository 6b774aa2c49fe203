"""Which axis of an unlabelled array runs along the spectrum."""

import re
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.spectral_axis import (
    SAMPLE_SIDE,
    can_be_judged,
    even_sample,
    evident_band_axis,
    variety,
)

_SPECTRAL_LABEL = re.compile(r"c|ch|λ|(band|channel|wave|lambda|energy|spectr|raman).*", re.I)
_OTHER_LABEL = re.compile(r"[xyzt]|(time|depth|slice|plane|frame|row|col|scene|position).*", re.I)
# Profiles with less than this part of another axis's variety all have one shape.
_ONE_SHAPE = 0.25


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
    read_lazy: bool = False,
) -> int:
    """The likeliest spectral axis of an array with three or more axes.

    Names count first, then which axes are `calibrated` with a step or unit, as bands seldom are,
    then the data and its shape.

    >>> guess_spectral_axis(np.ones((64, 64, 200))), guess_spectral_axis(np.ones((1, 28, 9, 9)))
    (2, 1)
    """
    if (named := named_spectral_axis(labels)) is not None:
        return named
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


def _bands_come_last(data: LazyArray, leading: int) -> bool:
    shape = tuple(data.shape)
    no_square, is_loaded = len(set(shape[-3:])) != 2, type(data) is np.ndarray
    if no_square and is_loaded and min(shape[leading], *shape[-2:]) >= SAMPLE_SIDE:
        sample = even_sample(data)
        return variety(sample, len(shape) - 1) <= variety(sample, leading)
    if is_loaded and can_be_judged(data) and (evident := evident_band_axis(data)) is not None:
        return evident != leading
    # An image's two sides are usually more alike than a side and the number of bands.
    return _aspect(*shape[-3:-1]) <= _aspect(*shape[-2:])


def _among_leading(data: LazyArray, axes: list[int]) -> int:
    """Tell the bands from depth and time.

    A few materials peak in a few bands, while objects lie at any depth and noise peaks at any
    time. Profiles that all have one shape, as through focus or bleaching, are no spectra either.
    """
    steps = [-(-length // SAMPLE_SIDE) for length in data.shape]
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
