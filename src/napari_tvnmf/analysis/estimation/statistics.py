"""What every method first learns about a cube: its usable bands, noise and signal."""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.estimation.detector_faults.survey import repaired_scan
from napari_tvnmf.analysis.estimation.noise import NoiseModel, estimate_noise, junk_bands
from napari_tvnmf.analysis.estimation.scan import Scan, sample_size, scan
from napari_tvnmf.analysis.estimation.subspace import Components, Moments
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import Predictor
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps, within

_MOST_COMPONENTS = 256
_MOST_PREDICTING = 16


@dataclass(frozen=True)
class CubeStatistics:
    """`components` are those of the spectra over their noise, taken about zero.

    `repaired` counts the faults by kind, or is None if none were looked for. The rest is free of
    them, and so is whatever the scan's reader reads. `noise_left` is the share of the noise's
    variance that is still in the data, which is less than one after denoising.
    """

    scan: Scan
    noise: NoiseModel
    moments: Moments
    components: Components
    repaired: dict[str, int] | None = None
    noise_left: float = 1.0

    @property
    def details(self) -> dict[str, dict[str, int]]:
        """What a result's `details` say of the repair."""
        return {} if self.repaired is None else {"repaired": self.repaired}


def measure(
    source: PixelSource, allowed: UsedBands, settings: DenoiseSettings | UnmixSettings
) -> Steps[CubeStatistics]:
    """Sample the cube, look for its faults, and take the statistics of the sample without them."""
    size = sample_size(len(allowed), settings.memory_limit)
    # The paper's objective has a term for every value, even in a constant band.
    sampled = yield from within(
        scan(source, allowed, as_given=not settings.automatic, size=size), 0, 0.3
    )
    repaired = None
    if settings.automatic and settings.repair:
        sampled, repaired = yield from within(
            repaired_scan(source, sampled, settings.memory_limit), 0.3, 0.7
        )
    yield Progress("Estimating the noise", 0.7)
    noise = estimate_noise(sampled, settings.noise)
    if settings.automatic and (junk := junk_bands(sampled.pixels, noise)).any():
        sampled = sampled.on_bands(~junk)
        noise = estimate_noise(sampled, settings.noise)
    moments = yield from within(Moments.of(sampled, noise), 0.8, 0.9)
    components = yield from within(moments.components(), 0.9, 1)
    if components.n_significant == len(components.eigenvalues) < len(noise.sigma):
        components = yield from within(moments.components(_MOST_COMPONENTS), 1, 1)

    rank = min(max(components.n_significant, 1), _MOST_PREDICTING)
    spreads = np.sqrt(components.eigenvalues[:rank, None] / sampled.cell_size)
    predictor = Predictor(noise.sigma, spreads * components.vectors[:rank])
    sampled = replace(sampled, reader=replace(sampled.reader, predictor=predictor))
    return CubeStatistics(sampled, noise, moments, components, repaired)
