"""How maps are shown, alike on screen and in saved pictures. These read the maps."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.results import UnmixResult

Limits = tuple[float, float]

_SAMPLE_PIXELS = 2**16
# In units of the noise. With a narrower range, a good fit would look alarming.
_LEAST_RESIDUAL_RANGE = 4.0
_LEAST_FRACTION_RANGE = 0.2


def contrast_limits(values: Array) -> Limits:
    """The range of the values, less the odd hot or dead pixel."""
    finite = values[np.isfinite(values)].astype(float)
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, [0.1, 99.9])
    if low == high:
        low, high = finite.min(), finite.max()
    return float(low), float(high if high > low else low + (abs(low) or 1))


def image_limits(image: LazyArray) -> Limits:
    """Limits from zero for a non-negative array over (..., y, x)."""
    return 0.0, max(contrast_limits(_thinned(image[..., None]))[1], 1e-30)


def residual_limits(residual: LazyArray) -> Limits:
    """Limits for a misfit in units of the noise."""
    return 0.0, max(image_limits(residual)[1], _LEAST_RESIDUAL_RANGE)


def map_limits(maps: LazyArray) -> list[Limits]:
    """For (..., y, x, n): each map's own range, so that a small material shows.

    A fraction starts at the least that nearly all pixels hold. Otherwise a material that lies
    everywhere, such as water, would wash out the rest.
    """
    sample = _thinned(maps)
    pixels = sample[np.isfinite(sample).all(axis=-1)]
    if not len(pixels):
        return [(0.0, 1.0)] * sample.shape[-1]
    # A rare material has too few pixels for a percentile of the image.
    lows, highs = np.percentile(pixels, [1, 99.9], axis=0).astype(float)
    highs = np.maximum(highs, pixels.max(axis=0) / 2)
    # A material that is absent or even must not have its noise stretched.
    if not np.allclose(pixels.sum(axis=-1), 1, atol=0.02):
        return [(0.0, max(float(high), 0.1 * float(highs.max())) or 1.0) for high in highs]
    highs = np.maximum(highs, _LEAST_FRACTION_RANGE)
    lows = np.clip(lows, 0, highs - _LEAST_FRACTION_RANGE)
    return list(zip(lows.tolist(), highs.tolist(), strict=True))


def _thinned(images: LazyArray) -> Array:
    step = max(round((images[..., 0].size / _SAMPLE_PIXELS) ** 0.5), 1)
    step = min(step, *images.shape[-3:-1])
    return np.asarray(images[..., ::step, ::step, :])


def rgb_of(colors: Sequence[str]) -> Array:
    """Colours as (n, 3), from 0 to 1."""
    from matplotlib.colors import to_rgb

    return np.reshape([to_rgb(color) for color in colors], (-1, 3))


def blend(maps: LazyArray, colors: Sequence[str], limits: Sequence[Limits]) -> LazyArray:
    """What additive layers of (..., y, x, n) look like together, as (..., y, x, 3)."""
    low, high = np.reshape(limits, (-1, 2)).T
    return np.clip((maps - low) / (high - low), 0, 1) @ rgb_of(colors)


def dominant_labels(result: UnmixResult) -> LazyArray:
    """Each pixel's largest material, from 1; 0 where masked or, on a dark background, empty."""
    return largest_of(result.maps, are_amounts=result.dark_background)


def largest_of(maps: LazyArray, *, are_amounts: bool) -> LazyArray:
    """`dominant_labels` for maps of (..., y, x, n)."""
    maps = np.nan_to_num(maps)
    largest = maps.max(axis=-1)
    floor = 0.05 * image_limits(largest)[1] if are_amounts else 0
    return ((maps.argmax(axis=-1) + 1) * (largest > floor)).astype(np.uint16)
