"""A microscope's channels: a sampled spectrum, or a few filters for separate dyes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.io.metadata.band_names import axis_from_names, center_in_name
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.modality import dye_in
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import convert, is_length

# Filter cubes for ordinary dyes lie some 70 nm apart, and spectral detectors' bins 3 to 35 nm.
_WIDEST_BIN_NM = 40
_MOST_FILTERS = 8
_TRANSMITTED = re.compile(
    r"(?<![a-z])(t[ _-]?pmt|pmt[ _-]?trans\w*|trans(mi\w+)?|esid|chd|td|tld?|dic|bf|bright\w*"
    r"|phase|dodt)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Channel:
    """Its wavelengths are in nm. `detected` is the middle of the range that it collects."""

    name: str = ""
    detected: float | None = None
    emission: float | None = None
    excitation: float | None = None
    is_fluorescence: bool = False
    is_transmitted: bool = False


def channel_axis(channels: Sequence[Channel]) -> Axis:
    """Return the band axis, which has centres only if the channels sample a spectrum.

    Transmitted light that was recorded beside a spectrum is omitted from it.

    >>> bins = [Channel(detected=center) for center in (505, 515, 525)]
    >>> axis = channel_axis([*bins, Channel("T PMT")])
    >>> axis.values.tolist(), axis.omitted, axis.modality
    ([505.0, 515.0, 525.0], (3,), 'fluorescence')
    """
    dyes = [dye for channel in channels if (dye := dye_in(channel.name))]
    n_stated = sum(bool(c.is_fluorescence or c.emission or dye_in(c.name)) for c in channels)
    modality = "fluorescence" if n_stated and 2 * n_stated >= len(channels) else None
    if 2 * len(set(dyes)) > len(channels):
        return Axis(modality=modality)
    transmitted = [i for i, c in enumerate(channels) if c.is_transmitted or _is_named_so(c)]
    unplaced = [i for i, channel in enumerate(channels) if _has_no_wavelength(channel)]
    is_minority = 3 * len(unplaced) < len(channels)
    for omitted in (transmitted, [], sorted({*transmitted, *unplaced}) if is_minority else []):
        kept = [channel for index, channel in enumerate(channels) if index not in omitted]
        if (axis := _spectrum(kept)).values is not None:
            names = ", ".join(channels[i].name or f"channel {i + 1}" for i in omitted)
            note = f"{names} is taken to be no part of the spectrum, and left out." if names else ""
            guess = " ".join(filter(None, (axis.guess, note))) or None
            return replace(
                axis, guess=guess, omitted=tuple(omitted), modality=modality or axis.modality
            )
    return Axis(modality=modality)


def samples_a_spectrum(nanometres: Array) -> bool:
    """Whether wavelengths run one way, and are close, many or evenly spaced."""
    steps = np.diff(nanometres)
    if len(nanometres) < 3 or not (nanometres > 0).all():
        return False
    if not ((steps > 0).all() or (steps < 0).all()):
        return False
    is_even = np.ptp(steps) < 0.02 * abs(steps[0])
    return bool(
        np.median(np.abs(steps)) <= _WIDEST_BIN_NM or is_even or len(steps) >= _MOST_FILTERS
    )


def middle_of(text: str | None) -> float | None:
    """Return the wavelength in text such as "520 nm", or the middle of "500-510"."""
    numbers = [float(number) for number in re.findall(r"\d+(?:\.\d+)?", text or "")]
    return (float(np.mean(numbers)) or None) if 1 <= len(numbers) <= 2 else None


def _is_named_so(channel: Channel) -> bool:
    return bool(_TRANSMITTED.search(channel.name)) and not dye_in(channel.name)


def _has_no_wavelength(channel: Channel) -> bool:
    named = center_in_name(channel.name, bare=True) or dye_in(channel.name)
    return not (named or channel.detected or channel.emission)


def _spectrum(channels: Sequence[Channel]) -> Axis:
    """A lambda stack states each bin's range or names it, and else varies a stated wavelength."""
    named = axis_from_names([channel.name for channel in channels])
    if named.unit and not is_length(named.unit):
        return named
    for key in ("detected", "emission", "name", "excitation"):
        if key != "name":
            values = np.array([getattr(channel, key) for channel in channels], float)
            if samples_a_spectrum(values):
                return Axis("", "nm", values, modality="fluorescence")
        elif named.values is not None:
            # Numbers without a unit are nanometres only in the range of light.
            is_light = named.values.min() >= 200 and named.values.max() <= 1100
            unit = named.unit or ("nm" if is_light else None)
            if not unit or samples_a_spectrum(convert(named.values, unit, "nm")):
                return replace(named, unit=unit)
    return Axis()
