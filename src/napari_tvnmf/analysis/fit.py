"""How well an unmixing fits its cube, and the warnings that follow."""

import numpy as np

from napari_tvnmf.analysis.bands import Bands
from napari_tvnmf.analysis.blocks import each_block
from napari_tvnmf.analysis.matching import spectral_angles
from napari_tvnmf.analysis.noise import Noise
from napari_tvnmf.analysis.source import Region, Source
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.pixel_sums import squared_misfits

SAME_ANGLE = 0.03
"""Spectra closer than this, in radians, are hard to tell apart."""

_STRUCTURED_RESIDUAL = 1.3


def with_fit(
    source: Source,
    bands: Bands,
    noise: Noise,
    endmembers: Array,
    abundances: Array,
    brightness: Array,
) -> Steps[dict[str, Array]]:
    """An unmixing's images: the maps, set to NaN where masked, the residual and the plain error."""
    unit = float(noise.sigma.mean())
    levels = (endmembers @ noise.level_weights).astype(np.float32)
    to_means = np.array([noise.sigma**-2.0, np.full(len(bands), unit**-2)]) / len(bands)
    residual, error = np.empty((2, *source.shape), np.float32)

    def measure(block: Source, region: Region) -> None:
        values, valid = bands.read(block)
        amounts = (abundances[region] * brightness[region][..., None]).reshape(-1, len(endmembers))
        means = squared_misfits(values.reshape(-1, len(bands)), amounts, endmembers, to_means)
        relative = means[:, 0] / noise.relative_variance(amounts @ levels)
        residual[region] = np.sqrt(relative).reshape(block.shape)
        error[region] = means[:, 1].reshape(block.shape)
        for image in (abundances, brightness, residual, error):
            image[region][~valid] = np.nan

    yield from each_block(source, measure, lambda *_: None, "Measuring the fit")
    return {
        "abundances": abundances,
        "brightness": brightness,
        "residual": residual,
        "error": error,
    }


class Tally:
    """Sums over the parts of an unmixing's images."""

    def __init__(self, n_endmembers: int, *, of_amounts: bool) -> None:
        self._of_amounts = of_amounts
        self._totals = np.zeros(n_endmembers)
        self._count = 0
        self._error = self._residual = 0.0

    def add(self, images: dict[str, Array]) -> dict[str, Array]:
        """Count one part, and return those of its images that the result keeps."""
        images = dict(images)
        error = images.pop("error")
        valid = ~np.isnan(error)
        self._count += int(np.count_nonzero(valid))
        self._error += error[valid].sum(dtype=float)
        self._residual += np.sum(images["residual"][valid] ** 2, dtype=float)
        abundances = images["abundances"].reshape(-1, len(self._totals))
        weights = images["brightness"][valid] if self._of_amounts else np.ones(valid.sum(), "f4")
        self._totals += weights @ (abundances if valid.all() else abundances[valid.ravel()])
        return images

    @property
    def shares(self) -> Array:
        total = self._totals.sum()
        return (
            self._totals / total if total > 0 else np.full_like(self._totals, 1 / len(self._totals))
        )

    @property
    def residual(self) -> float:
        """The root mean square of the residual image."""
        return float(np.sqrt(self._residual / max(self._count, 1)))

    def variance_explained(self, pixels: Array, noise: Noise) -> float:
        """One minus the error over the variance between `pixels`, a sample of the cube."""
        variance = float(np.mean(np.var(pixels / pixels.dtype.type(noise.sigma.mean()), axis=0)))
        return max(1 - self._error / max(self._count, 1) / variance, 0.0) if variance else 1.0


def unconverged_warning(iterations: int) -> str:
    return (
        f"The run stopped after {iterations} iterations without converging. "
        "Raise the iteration limit or the tolerance."
    )


def unmixing_warnings(result: UnmixResult, pixels: Array, noise: Noise) -> tuple[str, ...]:
    """Reasons to doubt a result, in plain sentences. `pixels` are a sample of its cube."""
    warnings = [] if result.converged else [unconverged_warning(result.iterations)]
    whitened = pixels[:: max(len(pixels) // 1024, 1)] / noise.sigma
    if np.sum(np.minimum(whitened + 3, 0) ** 2) > 0.02 * np.sum(whitened**2):
        warnings.append(
            "Much of the signal is negative, which no mixture of materials can fit. "
            "Correct the baseline, or mask the pixels and exclude the bands where it is."
        )
    count = len(result.endmembers)
    spectra = result.endmembers[:, result.good_bands]
    angles = np.where(np.tri(count, dtype=bool), np.inf, spectral_angles(spectra, spectra))
    for first, second in np.argwhere(angles < SAME_ANGLE)[:3]:
        warnings.append(
            f"Materials {first + 1} and {second + 1} have nearly the same spectrum "
            f"({np.degrees(angles[first, second]):.1f}° apart), so their maps may be mixed up. "
            "Try fewer materials."
        )
    residual = result.details["residual"]
    if result.suggested_count > count:
        warnings.append(
            f"The residual still has structure: the data suggest {result.suggested_count} "
            f"materials, not {count}. Look at the residual map."
        )
    elif residual > _STRUCTURED_RESIDUAL and result.variance_explained < 0.9999:
        warnings.append(
            f"The residual still has structure, at {residual:.1f} times the noise. Real materials "
            "vary, so some is normal; a bright patch in the residual map is a missing material."
        )
    return tuple(warnings)
