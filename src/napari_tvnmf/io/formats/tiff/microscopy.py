"""Calibration in the TIFF files of microscopes: OME, ImageJ, Zeiss LSM, Akoya, Gatan, Leica."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.decoding import decoded, looked_up
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.metadata.attributes import parse_xml
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.channels import Channel, channel_axis
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.io.metadata.ome_xml import image_axes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import is_length, known_unit

_MICRONS_PER_RESOLUTION_UNIT = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}
_GATAN_UNITS, _GATAN_ORIGINS, _GATAN_STEPS = 65003, 65006, 65009  # each for x, then y and z
# By their numbers in ImageJ's CurveFitter and Calibration classes. 0 is the straight line.
_IMAGEJ_CURVES: dict[int, Callable[..., Any]] = {
    **dict.fromkeys((1, 2, 3, 16, 17, 18, 19), lambda x, *c: np.polyval(c[::-1], x)),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    9: lambda x, a, b, c: a + b * np.log(x - c),
    10: lambda x, a, b, c, d: c * ((x - a) / (d - x)) ** (1 / b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    13: lambda x, a, b, c: a * (1 - np.exp(-b * x)) + c,
    21: lambda x: np.log10(255 / np.maximum(x, 0.5)),
}
_IMAGEJ_UNCALIBRATED = 20


def stated_axes(tiff: Any, series: int) -> dict[str, Axis]:
    """An `Axis` for some of tifffile's axis letters. "C" or "E" is the band axis."""
    if tiff.is_lsm:
        return _lsm_axes(tiff)
    if tiff.is_ome:
        return _ome_axes(tiff, series)
    if tiff.is_qpi:
        return _resolution_axes(tiff) | _qptiff_axes(tiff, series)
    known = _imagej_axes(tiff) if tiff.is_imagej else _resolution_axes(tiff) | _leica_axes(tiff)
    return known | _gatan_axes(tiff.pages.first.tags)


def imagej_calibrated(tiff: Any, stored: StoredArray) -> StoredArray:
    """`stored` through ImageJ's calibration curve, which is also how it keeps signed integers."""
    stated, dtype = tiff.imagej_metadata or {}, np.dtype(stored.dtype)
    curve = stated.get("cf", _IMAGEJ_UNCALIBRATED)
    terms = [float(stated[f"c{index}"]) for index in range(9) if f"c{index}" in stated]
    if curve == _IMAGEJ_UNCALIBRATED or dtype.kind != "u" or dtype.itemsize > 2:
        return stored
    if curve == 0:
        return decoded(stored, terms[1], terms[0]) if len(terms) > 1 else stored
    if curve not in _IMAGEJ_CURVES:
        raise InputError(
            f"{tiff.filename} has a calibration curve that is not read. In ImageJ, choose "
            "Image > Type > 32-bit, which applies it, and save the image again."
        )
    with np.errstate(all="ignore"):
        return looked_up(stored, _IMAGEJ_CURVES[curve](np.arange(256.0**dtype.itemsize), *terms))


def _ome_axes(tiff: Any, index: int) -> dict[str, Axis]:
    """From the OME-XML of one image."""
    root = parse_xml(tiff.ome_metadata, tiff.filename)
    if (image := _image_of(root, tiff, index)) is None:
        return {}
    axes = image_axes(root, image)
    if tiff.pages.first.software == "napari-tvnmf":
        del axes["C"]  # we note any band centres as emission, and exactly in GDAL's metadata
    return axes


def _image_of(root: Any, tiff: Any, index: int) -> Any:
    """tifffile leaves out an image whose files are absent, so its first plane has to tell."""
    images = root.findall("{*}Image[{*}Pixels]")
    if tiff.series[index].kind != "ome":
        return images[0] if len(images) == 1 == len(tiff.series) else None
    if len(images) == len(tiff.series):
        return images[index]
    page = next(page for page in tiff.series[index].pages if page is not None)

    def starts_at_page(planes: Any) -> bool:
        uuid = planes.find("{*}UUID")
        is_own = uuid is None or uuid.text == root.get("UUID")
        name = tiff.filename if is_own else uuid.get("FileName", "")
        is_in_file = name.casefold() == page.parent.filename.casefold()
        return is_in_file and int(planes.get("IFD", 0)) == page.index

    for image in images:
        if any(map(starts_at_page, image.findall("{*}Pixels/{*}TiffData"))):
            return image
    return None


def _qptiff_axes(tiff: Any, index: int) -> dict[str, Axis]:
    """Akoya describes each channel in its own page."""
    found = (
        re.search("<Name>(.*?)</Name>", page.aspage().description) for page in tiff.series[index]
    )
    return {"C": channel_axis([Channel(name[1] if name else "") for name in found])}


def _imagej_axes(tiff: Any) -> dict[str, Axis]:
    """From ImageJ's description, resolution tags and slice labels."""
    stated = tiff.imagej_metadata or {}

    def unit(key: str) -> str:
        text = str(stated.get(key, stated.get("unit", "")))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), text)

    # ImageJ leaves out a spacing of 1.
    axes = {"Z": Axis("z", unit("zunit"), step=stated.get("spacing", 1))}
    for letter, density in zip("XY", _densities(tiff), strict=True):
        if density:
            start = -stated.get(f"{letter.lower()}origin", 0) / density
            axes[letter] = Axis(letter, unit(f"{letter.lower()}unit"), None, 1 / density, start)
    axes["T"] = Axis("t", stated.get("tunit", "s"), step=stated.get("finterval"))
    if labels := stated.get("Labels"):
        labels = [labels] if isinstance(labels, str) else labels
        count = stated.get("channels", len(labels))
        names = [label.partition("\n")[0] for label in labels[:count]]
        # ImageJ holds any camera's bands, so wavelengths that are far apart count too.
        named, channels = axis_from_names(names), channel_axis(list(map(Channel, names)))
        is_stated = named.values is not None and channels.modality is None
        axes["C"] = named if is_stated else channels
    return axes


def _lsm_axes(tiff: Any) -> dict[str, Axis]:
    """From Zeiss's information block, which is in metres and seconds."""
    stated = tiff.lsm_metadata or {}
    metres = {letter: stated.get(f"VoxelSize{letter}", 0) for letter in "XYZ"}
    axes = {letter: Axis(letter, "µm", step=step * 1e6) for letter, step in metres.items()}
    axes["T"] = Axis("t", "s", step=stated.get("TimeIntervall"))
    edges = np.asarray(stated.get("ChannelWavelength", []), float)
    names = (stated.get("ChannelColors") or {}).get("ColorNames", [])
    centers = [1e9 * pair.mean() if (pair > 0).all() else None for pair in edges.reshape(-1, 2)]
    pairs = itertools.zip_longest(names, centers)
    axes["C"] = channel_axis([Channel(name or "", center) for name, center in pairs])
    return axes


def _gatan_axes(tags: Any) -> dict[str, Axis]:
    """From DigitalMicrograph's private tags, in which the third axis may be depth or energy."""
    axes = {}
    for index, letter in enumerate("XYZ"):
        unit, step = tags.valueof(_GATAN_UNITS + index), tags.valueof(_GATAN_STEPS + index)
        if isinstance(unit, str) and known_unit(unit) and isinstance(step, float):
            start = float(tags.valueof(_GATAN_ORIGINS + index, 0))
            # A length of hundreds of nanometres at the first slice is a wavelength.
            is_depth = is_length(unit) and not (known_unit(unit) == "nm" and start >= 100)
            is_band = letter == "Z" and not is_depth and known_unit(unit) not in ("s", "ms")
            axes["C" if is_band else letter] = Axis(letter, unit, step=step, start=start)
    return axes


def _leica_axes(tiff: Any) -> dict[str, Axis]:
    """From the settings that Leica's confocal software lists in the description."""
    pattern = r"Voxel-(Width|Height)\s*\[.{1,2}m\]\s*=\s*(\d+\.\d+)"
    found = re.findall(pattern, tiff.pages.first.description)
    return {"XY"[side == "Height"]: Axis("", "µm", step=float(step)) for side, step in found}


def _resolution_axes(tiff: Any) -> dict[str, Axis]:
    """From the plain resolution tags, unless they hold a printer's dots per inch."""
    code = int(tiff.pages.first.tags.valueof("ResolutionUnit", 2))
    microns = _MICRONS_PER_RESOLUTION_UNIT.get(code)
    return {
        letter: Axis(letter, "µm", step=microns / density)
        for letter, density in zip("XY", _densities(tiff), strict=True)
        if microns and density and density != 1 and (code != 2 or density > 1200)
    }


def _densities(tiff: Any) -> list[float]:
    ratios = (tiff.pages.first.tags.valueof(f"{letter}Resolution", (0, 1)) for letter in "XY")
    return [ratio[0] / ratio[1] if ratio[1] else 0 for ratio in ratios]
