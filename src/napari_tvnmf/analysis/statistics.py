"""What every method first learns about a cube: its usable bands, noise and signal."""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.bands import Bands
from napari_tvnmf.analysis.gaps import Predictor
from napari_tvnmf.analysis.noise import Noise, estimate_noise
from napari_tvnmf.analysis.source import Source
from napari_tvnmf.analysis.subspace import Components, Moments
from napari_tvnmf.analysis.survey import Survey, survey
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps, within

_MOST_COMPONENTS = 256
_MOST_PREDICTING = 16


@dataclass(frozen=True)
class Statistics:
    """`components` are those of the spectra over their noise, taken about zero."""

    survey: Survey
    noise: Noise
    moments: Moments
    components: Components


def measure(
    source: Source, allowed: Bands, settings: DenoiseSettings | UnmixSettings
) -> Steps[Statistics]:
    """One pass over the cube, then statistics of the sample that it gives."""
    # The paper's objective has a term for every value, even in a constant band.
    sampled = yield from within(survey(source, allowed, as_given=not settings.automatic), 0, 0.7)
    yield Progress("Estimating the noise", 0.7)
    noise = estimate_noise(sampled, settings.noise)
    if settings.automatic and (junk := _junk_bands(sampled, noise)).any():
        sampled = sampled.on_bands(~junk)
        noise = estimate_noise(sampled, settings.noise)
    sampled = _without_spikes(sampled, noise)
    moments = yield from within(Moments.of(sampled, noise), 0.8, 0.9)
    components = yield from within(moments.components(noise.sigma, centered=False), 0.9, 1)
    if components.n_significant == len(components.strengths) < len(noise.sigma):
        finding = moments.components(noise.sigma, centered=False, count=_MOST_COMPONENTS)
        components = yield from within(finding, 1, 1)

    rank = min(max(components.n_significant, 1), _MOST_PREDICTING)
    spreads = np.sqrt(components.strengths[:rank, None] / sampled.cell_size)
    predictor = Predictor(noise.sigma, spreads * components.vectors[:rank])
    sampled = replace(sampled, bands=replace(sampled.bands, predictor=predictor))
    return Statistics(sampled, noise, moments, components)


def _junk_bands(sampled: Survey, noise: Noise) -> Array:
    """Bands that hold only noise, and far more of it than most bands hold signal."""
    pixels = sampled.pixels[:: max(len(sampled.pixels) // 1024, 1)]
    usual = np.quantile(np.abs(pixels).max(axis=0), 0.9)
    only_noise = pixels.std(axis=0, dtype=float) < 1.3 * noise.sigma
    return only_noise & (noise.sigma > 3 * usual) & (usual > 3 * noise.quantum)


def _without_spikes(sampled: Survey, noise: Noise) -> Survey:
    """Cosmic rays would each pass for a component of the signal."""
    if not sampled.has_details:
        return sampled
    variance = noise.relative_variance(sampled.means @ noise.level_weights.astype(np.float32))
    spiked = noise.are_spikes(sampled.details, variance)
    if not 0 < spiked.mean() < 0.5:
        return sampled
    return replace(sampled, means=sampled.means[~spiked], details=sampled.details[~spiked])
