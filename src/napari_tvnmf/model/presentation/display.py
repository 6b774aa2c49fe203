"""How maps are shown, alike on screen and in saved pictures. These read the maps."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.results import UnmixResult

Limits = tuple[float, float]

_SAMPLE_PIXELS = 2**16
# In units of the noise. With a narrower range, a good fit would look alarming.
_LEAST_RESIDUAL_RANGE = 4.0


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
    """For (..., y, x, n): 0 to 1 for fractions, and each one's own range for amounts."""
    sample = _thinned(maps)
    totals = sample.sum(axis=-1)
    if np.allclose(totals[np.isfinite(totals)], 1, atol=0.02):
        return [(0.0, 1.0)] * sample.shape[-1]
    highs = [contrast_limits(amounts)[1] for amounts in np.moveaxis(sample, -1, 0)]
    # A material that is absent must look dark, not have its noise stretched.
    return [(0.0, max(high, 0.1 * max(highs))) for high in highs]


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
    maps = np.nan_to_num(result.maps)
    largest = maps.max(axis=-1)
    floor = 0.05 * image_limits(largest)[1] if result.dark_background else 0
    return ((maps.argmax(axis=-1) + 1) * (largest > floor)).astype(np.uint16)
