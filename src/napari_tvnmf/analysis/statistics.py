"""What every method first learns about a cube: its usable bands, noise and signal."""

from dataclasses import dataclass

from napari_tvnmf.analysis.bands import Bands
from napari_tvnmf.analysis.noise import Noise, estimate_noise
from napari_tvnmf.analysis.source import Source
from napari_tvnmf.analysis.subspace import Components, Moments
from napari_tvnmf.analysis.survey import Survey, survey
from napari_tvnmf.model.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.steps import Progress, Steps, within

_MOST_COMPONENTS = 256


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
    # The paper's objective has a term for every band, even a constant one.
    surveying = survey(source, allowed, keep_constant=not settings.automatic)
    sampled = yield from within(surveying, 0, 0.7)
    yield Progress("Estimating the noise", 0.7)
    noise = estimate_noise(sampled, settings.noise)
    moments = yield from within(Moments.of(sampled, noise), 0.8, 0.9)
    components = yield from within(moments.components(noise.sigma, centered=False), 0.9, 1)
    if components.n_significant == len(components.strengths) < len(noise.sigma):
        finding = moments.components(noise.sigma, centered=False, count=_MOST_COMPONENTS)
        components = yield from within(finding, 1, 1)
    return Statistics(sampled, noise, moments, components)
