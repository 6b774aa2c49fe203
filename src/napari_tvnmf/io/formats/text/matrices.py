"""Mixing and spillover matrices: how much of each dye each channel sees, with no band centres."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.modality import dye_in
from napari_tvnmf.model.arrays import Array

TOTAL = re.compile(r"(grand ?)?totals?|sum|summe|gesamt", re.IGNORECASE)
_MOST_CHANNELS = 200
_WORDS = r"ch|chan|channel|band|bin|detector|det|pmt|hyd|filter|fl|em|emission"
_CHANNEL = re.compile(
    rf"(({_WORDS})[ _.#-]?[a-z]?\d+\b.*|\d{{3}}( ?nm| ?[/–-] ?\d+( ?nm)?)|(bp|lp) ?\d{{3}}.*"
    r"|(uv|v|b|yg|r|c|w)\d\d?-a)",
    re.IGNORECASE,
)
_CHANNELS_CORNER = re.compile(rf"({_WORDS}|wavelength)s?([ _]?(name|label))?", re.IGNORECASE)
_DYES_CORNER = re.compile(r"(dye|stain|fluor\w*|sample|control|material|name)s?", re.IGNORECASE)


def is_mixing_matrix(values: Array) -> bool:
    """Whether a small table has one dye in each row or column, scaled as such matrices are.

    >>> is_mixing_matrix(np.array([[1, 0.2, 0], [0.1, 1, 0.3]]))
    True
    """
    if not 2 <= min(values.shape) <= max(values.shape) <= _MOST_CHANNELS:
        return False
    values = np.nan_to_num(values, posinf=0, neginf=0)  # its zeros are often left blank
    for spectra in (values, values.T):
        levels = (spectra.max(axis=1), spectra.sum(axis=1))
        is_scaled = any(np.allclose(level, top, rtol=0.011) for level in levels for top in (1, 100))
        peaks = spectra.argmax(axis=1)
        is_diagonal = len(spectra) == len(spectra.T) > 2 and (peaks == range(len(peaks))).all()
        if (is_scaled and len(set(peaks)) > 1) or is_diagonal:
            return True
    return False


def of_bare(values: Array) -> tuple[Axis, Array]:
    """Return the bands and the spectra of a matrix without names, by its shape alone."""
    in_rows = len(values) <= values.shape[1]
    way = "row" if in_rows else "column"
    guess = f"The table has no names, so each {way} is taken as a spectrum."
    return Axis(guess=guess), values if in_rows else values.T


def of_named(
    values: Array, corner: str, rows: list[str], columns: list[str]
) -> tuple[Axis, Array, list[str]]:
    """Return the bands, the spectra and their names. Dyes are in rows unless the names say not."""
    if len(rows) > 2 and TOTAL.fullmatch(rows[-1]):
        axis, values, names = of_named(values[:-1], corner, rows[:-1], columns)
        note = f"{rows[-1]!r} is taken as the sum of the other rows, and left out."
        return replace(axis, guess=f"{axis.guess or ''} {note}".strip()), values, names
    if are_channels(columns) and not _CHANNELS_CORNER.fullmatch(corner):
        return Axis(), values, rows
    if are_channels(rows) or _CHANNELS_CORNER.fullmatch(corner):
        axis = axis_from_names(rows, bare=False)
        return axis if axis.unit else Axis(), values.T, columns
    if not is_mixing_matrix(values) and not _are_dyes(columns):
        return Axis(), values, rows
    # Channels are named after dyes too, and there are never fewer channels than dyes.
    in_columns = len(rows) > len(columns) and not _DYES_CORNER.fullmatch(corner)
    guess = f"Each {'column' if in_columns else 'row'} is taken as a spectrum over the channels."
    return (
        (Axis(guess=guess), values.T, columns) if in_columns else (Axis(guess=guess), values, rows)
    )


def are_channels(names: Sequence[str]) -> bool:
    """Whether names such as "Ch1" or "525/50" are those of a detector's channels."""
    is_colour = [name.casefold() for name in names] in (["r", "g", "b"], ["red", "green", "blue"])
    return is_colour or all(map(_CHANNEL.fullmatch, names))


def _are_dyes(names: Sequence[str]) -> bool:
    return 2 * sum(bool(dye_in(name)) for name in names) > len(names)
