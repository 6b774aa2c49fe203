"""Reasons to doubt an unmixing."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.job import unconverged_warning
from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE, spectral_angles
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult

_STRUCTURED_RESIDUAL = 1.3


def unmixing_warnings(result: UnmixResult, pixels: Array, noise: NoiseModel) -> tuple[str, ...]:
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
