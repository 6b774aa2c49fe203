"""The patch of one material around a place that the user has marked."""

import numpy as np

from napari_tvnmf.analysis.spectra.regions import PixelSelection
from napari_tvnmf.model.arrays import Array, LazyArray

_ENOUGH_PIXELS = 16
_REACH = 6
_COMPONENTS = 3


def selection_of(marked: Array) -> PixelSelection:
    """Return the true pixels of (..., y, x), of which there is at least one."""
    window = tuple(slice(int(axis.min()), int(axis.max()) + 1) for axis in np.nonzero(marked))
    return PixelSelection(window, marked[window].astype(bool))


def grown(data: LazyArray, mark: PixelSelection) -> PixelSelection:
    """Return a small mark with the adjoining pixels that are like it, to average out their noise.

    Pixels are alike if, in the surroundings' leading principal components, they differ by little
    more than neighbours usually do.
    """
    from scipy import ndimage

    if mark.inside.sum() >= _ENOUGH_PIXELS:
        return mark
    margins = [0] * (len(mark.window) - 2) + [_REACH] * 2
    window = tuple(
        slice(max(part.start - margin, 0), min(part.stop + margin, length))
        for part, margin, length in zip(mark.window, margins, data.shape, strict=False)
    )
    pixels = np.asarray(data[window], float)
    pixels = pixels[..., np.isfinite(pixels).any(axis=tuple(range(pixels.ndim - 1)))]
    present = np.isfinite(pixels).all(axis=-1)
    seed = np.zeros(present.shape, bool)
    offsets = [own.start - part.start for own, part in zip(mark.window, window, strict=True)]
    seed[tuple((np.argwhere(mark.inside) + offsets).T)] = True
    if not (pixels.size and (seed := seed & present).any()) or present.sum() <= _ENOUGH_PIXELS:
        return mark
    pixels = pixels - pixels[present].mean(axis=0)
    scores = pixels @ np.linalg.svd(pixels[present], full_matrices=False)[2][:_COMPONENTS].T
    steps = [np.square(np.diff(scores, axis=axis)).sum(axis=-1).ravel() for axis in (-3, -2)]
    usual, inside = np.nanmedian(np.concatenate(steps)), seed
    # The second turn starts from a mean that is less noisy than the mark.
    for tolerance in (3, 1.5):
        distances = np.square(scores - scores[inside].mean(axis=0)).sum(axis=-1)
        patches, _ = ndimage.label(seed | (distances <= tolerance * usual))
        inside = np.isin(patches, patches[seed])
    return PixelSelection(window, inside)
