"""Whether a known spectrum is raw, like a control, or calibrated already, like a library's."""

import numpy as np

from napari_tvnmf.analysis.preparation.baseline.patterns import Patterns
from napari_tvnmf.model.arrays import Array

_PER_DECADE = 0.02
"""What a tenfold difference in level counts for, as an angle. It decides between like shapes."""


def most_familiar(versions: list[Array], sample: Array) -> Array:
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
