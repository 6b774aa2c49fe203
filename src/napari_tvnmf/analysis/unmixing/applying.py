"""A mixing model from known spectra alone, which is applied unchanged to image after image.

Nothing here lets an image change the spectra's scale, or its amounts could not be compared with
another's. Only the background is each image's own.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.analysis.spectra.known import KnownSpectra, holding_background
from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE
from napari_tvnmf.analysis.spectra.medium import Medium, background_under, find_medium, window_grid
from napari_tvnmf.analysis.unmixing.learning import Learnt
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel, fit_scale
from napari_tvnmf.analysis.unmixing.quality.choices import Choices
from napari_tvnmf.analysis.unmixing.quality.verdicts import DISTINCT_ANGLE, GIVEN
from napari_tvnmf.model.settings.options import ADDITIVE_MAPS, UnmixSettings
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.abundances.least_squares import least_squares

_NO_MEDIUM = (
    "The image has no empty part, and no band to spare, so an offset would count as signal. If "
    "there is one, subtract it in Prepare, or apply the result of an image with an empty part."
)


def applied(
    source: PixelSource, statistics: CubeStatistics, known: KnownSpectra, settings: UnmixSettings
) -> Steps[Learnt]:
    """The model of spectra that are complete, over this image's background."""
    reader, choices = statistics.scan.reader, Choices()
    spectra, earlier, background = known.on(reader.bands), known.holding.background, None
    warnings: tuple[str, ...] = ()
    earlier = None if earlier is None else reader.bands.take(earlier)
    if settings.background != "off" and settings.brightness == "off":
        background = earlier
    elif settings.background != "off":
        medium = yield from _medium_of(source, reader)
        background, origin = background_under(spectra, medium, earlier, settings.background == "on")
        choices.note(f"Background: {origin}.")
        is_blind = background is None and len(spectra) >= len(reader.bands)
        if is_blind and medium.spectrum.min() > medium.dim.mean() / 4:
            warnings = (_NO_MEDIUM,)
    if background is not None and not known.holding.is_final:
        # A spectrum that was picked from the image lies on the background, and comes down to it.
        holds_it = holding_background(spectra, background, statistics.noise.sigma)
        holds_it &= np.min(spectra - background, axis=1) < background.mean() / 4
        if holds_it.any():
            spectra = np.where(holds_it[:, None], np.maximum(spectra - background, 0), spectra)
            choices.note(
                f"Known spectra: the background was taken out of {known.listed(holds_it)}. "
                "Set the background to off to keep it in."
            )
    maps = "fractions" if settings.maps == "auto" else settings.maps
    is_free, count = settings.brightness != "off", len(spectra)
    resolved = replace(
        settings,
        maps=maps,
        brightness="on" if is_free else "off",
        background="off" if background is None else "on",
    )
    adds = maps in ADDITIVE_MAPS
    model = MixingModel(
        spectra, fit_scale(statistics), is_free, adds, background, is_calibrated=adds
    )
    limits = np.array([spectra] * 2)
    return Learnt(
        model, resolved, count, [GIVEN] * count, limits, spectra, choices, warnings=warnings
    )


def preferring_known(
    learnt: Learnt,
    source: PixelSource,
    statistics: CubeStatistics,
    known: KnownSpectra,
    settings: UnmixSettings,
) -> Steps[Learnt]:
    """The known spectra as `applied`, if the search found nothing but them and their background."""
    model, spectra = learnt.model, known.on(statistics.scan.bands)
    # Once known spectra have been taken out of a background, it no longer looks like one.
    extra = learnt.purest[len(spectra) :]
    is_additive = model.maps_are_amounts and model.free_brightness
    is_as_given = len(spectra) and np.array_equal(model.endmembers[: len(spectra)], spectra)
    if not (is_additive and is_as_given) or (len(extra) and settings.n_endmembers):
        return learnt
    chosen = replace(learnt.settings, n_endmembers=len(spectra), background=settings.background)
    held = yield from applied(source, statistics, known, chosen)
    if not len(extra):
        return replace(
            held, suggested_count=learnt.suggested_count, warnings=learnt.warnings + held.warnings
        )
    rays = np.vstack([spectra, *[x for x in [held.model.background] if x is not None]])
    fitted = least_squares(rays @ rays.T, extra @ rays.T, simplex=False) @ rays
    is_solid = [verdict.word == "solid" for verdict in learnt.verdicts[len(spectra) :]]
    least = np.where(is_solid, SAME_ANGLE, DISTINCT_ANGLE) * np.linalg.norm(extra, axis=1)
    is_new = np.linalg.norm(extra - fitted, axis=1) > least
    return learnt if is_new.any() else held


def _medium_of(source: PixelSource, reader: SpectrumReader) -> Steps[Medium]:
    """A mask is often drawn around the sample, so the medium is looked for outside it too."""
    look = partial(window_grid, bands=reader.bands.indices, fill_values=reader.fill_values)
    anywhere = find_medium((yield from look(replace(source, mask=None))))
    # Without any noise it is padding, which is what the mask was for.
    if source.mask is None or (anywhere.is_empty and anywhere.scatter.any()):
        return anywhere
    return find_medium((yield from look(source)))
