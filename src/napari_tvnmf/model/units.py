"""Units of band centres and pixel sizes: one spelling each, and conversions between them."""

import re

import numpy as np
from numpy.typing import ArrayLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError

_METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "ft": 0.3048,
    "m": 1.0,
    "km": 1e3,
}
# A photon's wavelength in metres is this constant over its wavenumber, energy or frequency.
_RECIPROCALS = {
    "1/cm": 1e-2,
    "meV": 1.239841984e-3,
    "eV": 1.239841984e-6,
    "keV": 1.239841984e-9,
    "MHz": 299.792458,
    "GHz": 0.299792458,
    "THz": 2.99792458e-4,
}
_METRE = "met(er|re)s?"
_SPELLINGS = {
    "pm": f"pm|pico{_METRE}",
    "Å": "å|angstroe?ms?|ångströms?",
    "nm": f"nm|nano{_METRE}",
    "µm": f"[uμ\ufffd]m|microns?|micro{_METRE}",
    "mm": f"mm|milli{_METRE}",
    "cm": f"cm|centi{_METRE}",
    "ft": "ft|feet|foot",
    "m": f"m|{_METRE}",
    "km": f"km|kilo{_METRE}",
    "1/cm": r"(rel\.?)?(1?/cm|cm(\^|\*\*)?[({]?[-−⁻][1¹\ufffd][)}]?)|wavenumbers?|ramanshift",
    "meV": "mev",
    "eV": "ev|electronvolts?",
    "keV": "kev",
    "MHz": "mhz",
    "GHz": "ghz",
    "THz": "thz",
    "ms": "ms|msec|milliseconds?",
    "s": "s|sec|seconds?",
    "min": "min|minutes?",
    "hour": "h|hr|hours?",
    "degree": "°|deg|degrees?(_?(north|east|n|e))?",
}
_NO_UNIT = {"", "unknown", "index", "none", "<undefined>", "unitless", "1", "-", "n/a", "na"}
_HALF_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


def half_width(text: str) -> str:
    """`text` with the full-width forms that East Asian keyboards type as ASCII, one for one.

    >>> half_width("X（nm）")
    'X(nm)'
    """
    return text if text.isascii() else text.translate(_HALF_WIDTH)


def known_unit(text: str | None) -> str | None:
    """Our spelling of a unit, which pint accepts too, or None if it is not one that we know.

    >>> known_unit("Nanometers"), known_unit("cm-1"), known_unit("pixel")
    ('nm', '1/cm', None)
    """
    squeezed = re.sub(r"\s", "", half_width(text or "")).casefold()
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, squeezed)), None)


def normalize_unit(text: str | None) -> str | None:
    """A band unit in our spelling. One that we do not know, such as "m/z", is kept as it is."""
    if text is None or text.strip().casefold() in _NO_UNIT:
        return None
    return known_unit(text) or unit_in_label(text) or text.strip()


def unit_in_label(label: str) -> str | None:
    """The band unit that an axis label names.

    >>> unit_in_label("Wavelength (microns)"), unit_in_label("Raman shift"), unit_in_label("Soil")
    ('µm', '1/cm', None)
    """
    label = half_width(label)
    if re.search(r"cm\s?\^?[({]?[-−⁻][1¹]|1/cm", label, re.IGNORECASE):
        return "1/cm"
    for word in reversed(re.split(r"[\s_()\[\],;:=/.]+", label)):
        if (unit := known_unit(word)) in {"nm", "µm", "Å", *_RECIPROCALS}:
            return unit
    return "1/cm" if re.search(r"raman.?shift|wave.?number", label, re.IGNORECASE) else None


def is_length(unit: str | None) -> bool:
    """Whether `unit` measures length."""
    return known_unit(unit) in _METRES


def convert(values: ArrayLike, unit: str, to: str) -> Array:
    """Lengths in another unit, or band centres as wavelength, wavenumber, energy or frequency.

    >>> convert([500, 2000], "nm", "1/cm").round().tolist()
    [20000.0, 5000.0]
    """
    array = np.asarray(values, dtype=float)
    source, target = known_unit(unit) or unit, known_unit(to) or to
    if source == target:
        return array
    constants = _METRES | _RECIPROCALS
    if source not in constants or target not in constants:
        raise InputError(f"{unit} cannot be converted to {to}. Give both in the same unit.")
    # Rounded, so that µm to nm is a factor of exactly 1000.
    ratio = float(f"{constants[source] / constants[target]:.14g}")
    if source in _METRES and target in _METRES:
        return array * ratio
    if source in _RECIPROCALS and target in _RECIPROCALS:
        return array / ratio
    with np.errstate(divide="ignore"):
        return (ratio if source in _RECIPROCALS else 1 / ratio) / array


def band_axis_label(unit: str | None, has_centers: bool = True) -> str:
    """What to write along the band axis of a plot or above the first column of a table."""
    if not has_centers:
        return "Band"
    if unit is None:
        return "Band centre"
    quantity = "Band centre"
    if is_length(unit):
        quantity = "Wavelength"
    elif unit == "1/cm":
        quantity = "Wavenumber"
    elif unit.endswith("eV"):
        quantity = "Energy"
    return f"{quantity} ({unit})"
