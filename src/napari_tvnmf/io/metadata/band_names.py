"""Band centres that are given only in the names of bands or of their files."""

import re
from collections.abc import Sequence

import numpy as np

from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.units import half_width, known_unit

_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"
_QUANTITY = re.compile(
    rf"({_NUMBER})(?:\s*(?:nm)?\s*[-–]\s*({_NUMBER}))?[\s_]*(1/cm|cm\^?-1|[^\W\d_]+)"
)
_DECIMAL = re.compile(r"(\d+(?:\.\d+)?)")
# The number in a dye's name is its excitation, and in a marker's or an isotope's it is no band's.
_LABEL = re.compile(
    r"(alexa|fluor|atto|dylight|opal|star|laser|bodipy|sytox|(?<![a-z])(af|cf|cy|bv|buv|jf|dy|cd|il))"
    r"[\s_-]*$",
    re.IGNORECASE,
)
# What R, MATLAB and people put before a band centre, with nothing between.
_BAND_PREFIX = re.compile(
    r"(?<![a-z])([xvbr]|w[ln]?|wvl?|nm|em|ex|band|wave\w*|lambda|refl?|rrs|abs|mz)$", re.IGNORECASE
)
_LASER_LINES = {355, 405, 445, 458, 473, 488, 514, 532, 543, 552, 555, 561, 568, 594, 633, 638}
_LASER_LINES |= {635, 637, 639, 640, 642, 647, 730, 750}
_THOUSANDS = re.compile(r"(?<![\d.,])(\d{1,2}),(?=\d{3}(\.\d|\s?(nm|cm|1/cm|eV)))")
_STAND_IN = re.compile(
    r"(?<=\d)p(?=\d+[ _]?(nm|[uµ]m|k?eV|cm))|(?<=\d{3})[,_](?=\d\d?[ _]?nm)", re.IGNORECASE
)
_UNITS = ("nm", "µm", "1/cm", "eV", "keV")
_LONGEST_NAME = 200
_MOST_LABELS, _HEAVIEST_ISOTOPE = 60, 240


def axis_from_names(names: Sequence[str], *, bare: bool = True) -> Axis:
    """The band centres in names such as "B4 (665 nm)", "500-510 nm", "423.5" or "scan_0450".

    `bare` is whether a name that is only a number is a centre, unless the numbers count from 1.

    >>> axis_from_names(["Resize (Band 1:a) (400.5)", "Resize (Band 2:a) (410.25)"]).values.tolist()
    [400.5, 410.25]
    """
    names = [with_decimal_points(half_width(name[:_LONGEST_NAME])) for name in names]
    names = [_THOUSANDS.sub(r"\1", name) for name in names]
    found = [center_in_name(name, bare=bare) for name in names]
    centers = [entry for entry in found if entry]
    if not centers or len(centers) < len(found) or len({unit for _, unit in centers}) > 1:
        return _varying_number(names)
    values, unit = np.array([value for value, _ in centers]), centers[0][1]
    if unit is None and counts_up(values):
        return Axis()
    if len(values) > 1 and np.ptp(values) == 0:
        return _varying_number(names)
    return Axis(unit=unit, values=values)


def with_decimal_points(name: str) -> str:
    """File names avoid the point, as in "400p25nm" and "400_5nm"."""
    return _STAND_IN.sub(".", name)


def counts_up(values: Array) -> bool:
    """Whether values are only band or row numbers."""
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def center_in_name(name: str, *, bare: bool = False) -> tuple[float, str | None] | None:
    """The last wavelength, wavenumber or energy in a name, or the middle of such a range."""
    if bare and re.fullmatch(_NUMBER, name.strip()):
        return float(name), None
    if bare and (ends := re.fullmatch(rf"({_NUMBER})\s*[-–]\s*({_NUMBER})", name.strip())):
        low, high = map(float, ends.groups())
        return ((low + high) / 2, None) if 100 <= high / 2 < low < high else None
    for start, end, word in reversed(_QUANTITY.findall(name[:_LONGEST_NAME])):
        if (unit := known_unit(word)) in _UNITS:
            # In "scan1-450nm" the hyphen only joins two parts of the name.
            low, high = float(start), float(end or start)
            return (low + high) / 2 if high / 2 < low < high else high, unit
    return None


def _varying_number(names: Sequence[str]) -> Axis:
    """The one number that runs through otherwise equal names, and does more than count them."""
    parts = [_DECIMAL.split(name) for name in names]
    if len(parts) < 2 or len({tuple(part[::2]) for part in parts}) > 1:
        return Axis()
    columns = np.array([part[1::2] for part in parts], float).T
    fitting = [index for index, values in enumerate(columns) if could_be_centers(values)]
    if len(fitting) != 1:
        return Axis()
    values, before, after = columns[fitting[0]], *parts[0][2 * fitting[0] :: 2][:2]
    if are_labels(before, values):
        return Axis()
    if stated := center_in_name(f"1{after}"):
        return Axis(unit=stated[1], values=values)
    if before.endswith("(") and after.strip() == ")":  # how ENVI names the bands that it derives
        return Axis(values=values)
    guess = f"The numbers in the names, {values[0]:g} to {values[-1]:g}, are taken as band centres."
    return Axis(values=values, guess=guess)


def are_labels(prefix: str, values: Array) -> bool:
    """Whether numbers that follow `prefix` name dyes, markers or lasers, and are no band centres.

    >>> [are_labels(word, np.array([450, 470, 520])) for word in ("Opal ", "Ab", "X", "leaf_")]
    [True, True, False, False]
    """
    if _LABEL.search(prefix) or (len(values) > 1 and _LASER_LINES.issuperset(values.tolist())):
        return True
    if not prefix[-1:].isalpha() or (values % 1).any() or len(values) > _MOST_LABELS:
        return False
    if _BAND_PREFIX.search(prefix):
        return bool(np.abs(values).max() < 100)
    steps = np.diff(values)
    return bool(len(steps) < 2 or np.ptp(steps) > 1 or values.min() < _HEAVIEST_ISOTOPE)


def could_be_centers(values: Array) -> bool:
    """Whether numbers run one way, and do more than count."""
    steps = np.diff(values)
    if not steps.size:
        return False
    if not ((steps > 0).all() or (steps < 0).all()) or values.max() >= 1e5:
        return False
    return bool((values % 1).any() or (values.min() >= 100 and np.median(np.abs(steps)) > 1))
