"""Whether a known spectrum is raw, like a control, or calibrated already, like a library's."""

from collections.abc import Sequence

import numpy as np

from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns
from napari_tvnmf.model.arrays import Array

_PER_DECADE = 0.02
"""What a tenfold difference in level counts for, as an angle. It decides between like shapes."""

_DARKEST_RAW = 0.05
"""A raw spectrum is hardly darker than this share of the raw cube's mean."""


def in_prepared_units(given: Array, calibrated: Array, raw: float, prepared: Array) -> Array:
    """Each spectrum (n, band) as `given` or as `calibrated`, to suit a sample of `prepared` pixels.

    `raw` is the mean level of the cube's values before they were divided by white, if they were.
    """
    chosen = _most_familiar([given, calibrated], prepared)
    too_dark = np.nanmax(given, axis=1, keepdims=True) < _DARKEST_RAW * raw
    chosen = np.where(too_dark, given, chosen)
    # With few bands any one spectrum looks familiar, but only the right set can fit the pixels.
    return given if _misfit(given, prepared) < _misfit(chosen, prepared) / 2 else chosen


def raw_or_not(names: Sequence[str], chosen: Array, given: Array) -> str:
    """What `in_prepared_units` did, as part of a sentence."""
    is_kept = [np.allclose(*pair, equal_nan=True) for pair in zip(chosen, given, strict=True)]
    if all(is_kept):
        return "they looked calibrated already, and the references were not applied"
    raw = ", ".join(name for name, kept in zip(names, is_kept, strict=True) if not kept)
    return f"{raw} looked like raw data, and went through the same calibration as the cube"


def _misfit(spectra: Array, sample: Array) -> float:
    from scipy.optimize import nnls

    bands = np.isfinite(spectra).all(axis=0)
    pixels = np.nan_to_num(sample[:: len(sample) // 200 + 1, bands].astype(float))
    if not bands.any():
        return np.inf
    rays = np.maximum(spectra[:, bands], 0).T
    return float(np.linalg.norm([nnls(rays, pixel)[1] for pixel in pixels]))


def _most_familiar(versions: list[Array], sample: Array) -> Array:
    """For each spectrum, that of its `versions` (n, band) which is most like a `sample`."""
    patterns = Patterns.of(np.nan_to_num(sample.astype(float))).components

    def strangeness(spectrum: Array) -> float:
        present = np.isfinite(spectrum)
        values, basis = spectrum[present], patterns[:, present].T
        if not (values.sum() > 0 and basis.any()):
            return np.inf
        size = np.linalg.norm(values)
        misfit = np.linalg.norm(values - basis @ np.linalg.lstsq(basis, values)[0])
        return float(misfit / size + _PER_DECADE * abs(np.log10(size / np.linalg.norm(basis))))

    return np.array([min(options, key=strangeness) for options in zip(*versions, strict=True)])
