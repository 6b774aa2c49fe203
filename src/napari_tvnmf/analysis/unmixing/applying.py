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
from napari_tvnmf.analysis.spectra.known import KnownSpectra, faint_among, shade_among
from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE
from napari_tvnmf.analysis.spectra.medium import Medium, background_under, find_medium, window_grid
from napari_tvnmf.analysis.unmixing.endmembers.scale import unit_change
from napari_tvnmf.analysis.unmixing.learning import Learnt
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel, fit_scale
from napari_tvnmf.analysis.unmixing.quality.choices import Choices
from napari_tvnmf.analysis.unmixing.quality.verdicts import DISTINCT_ANGLE, GIVEN
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import ADDITIVE_MAPS, UnmixSettings
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.abundances.least_squares import least_squares

_NO_MEDIUM = (
    "The image has no empty part, and no band to spare, so an offset would count as signal. If "
    "there is one, subtract it in Prepare, or apply the result of an image with an empty part."
)


def with_defaults(settings: UnmixSettings, known: KnownSpectra) -> UnmixSettings:
    """The options that controls or an earlier result bring, where the user left them open."""
    defaults = known.holding.defaults
    names = defaults if settings.automatic else {"n_endmembers", "maps"} & set(defaults)
    return replace(settings, **{name: defaults[name] for name in _open(settings) & set(names)})


def settled(
    settings: UnmixSettings, known: KnownSpectra, statistics: CubeStatistics
) -> tuple[UnmixSettings, KnownSpectra]:
    """The choices that follow from the known spectra, and those spectra on one scale."""
    if not known.names or not settings.automatic:
        return settings, known
    values, is_final = known.on(statistics.scan.bands), known.holding.is_final
    if (shade := shade_among(values)).any():
        known = known.noting(
            f"Known spectra: {known.listed(shade)} is shade, so pixels have no "
            "brightness of their own, and no background."
        )
        if not is_final:
            totals = _amounts(values[~shade], statistics, closed=False).sum(axis=1)
            if (factor := float(unit_change(np.array(np.quantile(totals, 0.99) or 1)))) != 1:
                known = known._replace(values=known.values * factor).noting(
                    f"Known spectra: multiplied by {factor:.3g}, to be as bright as the brightest "
                    "pixels. Give them in the data's units for true fractions of shade."
                )
        return replace(settings, brightness="off", background="off"), known

    if settings.maps == "auto" and settings.brightness != "off" and _add_up(values, settings):
        settings = replace(settings, maps="amounts")
        known = known.noting("Maps: amounts, in multiples of each known spectrum.")
    is_all, faint = settings.n_endmembers == len(values), faint_among(values)
    if settings.brightness == "auto" and (
        settings.maps in ADDITIVE_MAPS or is_final or faint.any()
    ):
        earlier = known.holding.background
        under = 0 if earlier is None else statistics.scan.bands.take(earlier)
        if (
            settings.maps not in ADDITIVE_MAPS
            and is_all
            and _fill_pixels(values, under, statistics)
        ):
            final = replace(known.holding, is_final=True)
            return replace(settings, brightness="off"), known._replace(holding=final)
        if settings.maps in ADDITIVE_MAPS or is_final:
            settings = replace(settings, brightness="on")
    if faint.any() and not is_final:
        sums = values.sum(axis=1)
        factors = np.where(faint, sums[~faint].mean() / sums, 1)
        known = known._replace(values=known.values * factors[:, None]).noting(
            f"Known spectra: {known.listed(faint)} seemed to be in other units, and became as "
            "bright as the others. That has no effect on the signal."
        )
    return settings, known


def is_complete(known: KnownSpectra, settings: UnmixSettings) -> bool:
    """Whether the known spectra are all the materials, and their scale is not the data's to set."""
    is_additive = settings.brightness == "on" and settings.maps in ADDITIVE_MAPS
    return settings.n_endmembers == len(known.names) and (known.holding.is_final or is_additive)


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
        lowest, noise = np.min(spectra - background, axis=1), statistics.noise.sigma.max()
        holds_it = (lowest > -min(3 * noise, background.mean() / 4)) & (
            lowest < background.mean() / 4
        )
        holds_it &= np.max(spectra - background, axis=1) > 3 * noise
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
        model,
        resolved,
        count,
        [GIVEN] * count,
        limits,
        [0.0] * count,
        False,
        [],
        True,
        choices,
        [],
        warnings,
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
    extra = model.endmembers[len(spectra) :]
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


def _open(settings: UnmixSettings) -> set[str]:
    return {name for name, value in settings.to_dict().items() if value in (None, "auto")}


def _add_up(spectra: Array, settings: UnmixSettings) -> bool:
    """Whether they are of dyes, which are dark in many bands, as few reflectances are."""
    if settings.modality != "auto":
        return settings.modality in ("fluorescence", "absorbance")
    floors = np.quantile(spectra, 1 / 4, axis=1) / spectra.max(axis=1)
    return bool(np.median(floors) < 0.1)


def _pixels(statistics: CubeStatistics) -> Array:
    means = statistics.scan.means
    pixels: Array = means[:: len(means) // 2000 + 1].astype(float)
    return pixels


def _amounts(
    spectra: Array, statistics: CubeStatistics, *, closed: bool, under: Array | int = 0
) -> Array:
    rays = spectra / statistics.noise.sigma
    pixels = (_pixels(statistics) - under) / statistics.noise.sigma
    return least_squares(rays @ rays.T, pixels @ rays.T, simplex=closed)


def _fill_pixels(spectra: Array, under: Array | int, statistics: CubeStatistics) -> bool:
    """Whether amounts that sum to one fit about as well as any others."""
    closed, free = (_amounts(spectra, statistics, closed=x, under=under) for x in (True, False))
    errors = [_pixels(statistics) - under - amounts @ spectra for amounts in (closed, free)]
    closed_error, free_error = (np.linalg.norm(x / statistics.noise.sigma) for x in errors)
    # With few photons, even a tenth of the light hardly adds to the misfit.
    gain = np.sum(free @ spectra) / (np.sum(closed @ spectra) + 1e-300)
    return bool(closed_error <= 1.2 * free_error and abs(gain - 1) < 0.02)
