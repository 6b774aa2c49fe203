"""Pixel sizes and band centres in the TIFF files of microscopes: OME, ImageJ and Zeiss LSM.

Each function gives an `Axis` for some of tifffile's axis letters; "C" is the band axis.
"""

import re
from typing import Any

import numpy as np

from napari_tvnmf.io.common.band_names import axis_from_names
from napari_tvnmf.io.common.layout import Axis
from napari_tvnmf.io.common.xml_text import parse_xml
from napari_tvnmf.model.units import convert

_MICRONS_PER_RESOLUTION_UNIT = {2: 25_400, 3: 10_000, 4: 1000, 5: 1}


def ome_axes(tiff: Any, series: int) -> dict[str, Axis]:
    """From the OME-XML of one image."""
    root = parse_xml(tiff.ome_metadata, tiff.filename)
    images = root.findall("{*}Image/{*}Pixels")
    if series >= len(images):
        return {}
    pixels, axes = images[series], {}
    plane = next((item.attrib for item in pixels.findall("{*}Plane")), {})
    steps = [(letter, f"PhysicalSize{letter}", "µm") for letter in "XYZ"]
    for letter, key, default in [*steps, ("T", "TimeIncrement", "s")]:
        if key in pixels.attrib:
            unit = pixels.get(f"{key}Unit", default)
            is_placed = plane.get(f"Position{letter}Unit") == unit
            start = float(plane.get(f"Position{letter}", 0)) if is_placed else 0
            axes[letter] = Axis(letter, unit, step=float(pixels.attrib[key]), start=start)

    channels = pixels.findall("{*}Channel")
    axes["C"] = axis_from_names([channel.get("Name", "") for channel in channels])
    # A lambda scan varies the emission wavelength, or else the excitation.
    for key in ("EmissionWavelength", "ExcitationWavelength"):
        if channels and all(key in channel.attrib for channel in channels):
            units = [channel.get(f"{key}Unit", "nm") for channel in channels]
            centers = [
                convert(float(channel.attrib[key]), unit, units[0])
                for channel, unit in zip(channels, units, strict=True)
            ]
            if np.ptp(centers) > 0:
                axes["C"] = Axis("", units[0], np.array(centers))
                break
    for along in root.findall(".//{*}Modulo/*"):
        if along.get("Type") == "lambda":
            labels = [float(label.text or "nan") for label in along.findall("{*}Label")]
            step, start = float(along.get("Step", 1)), float(along.get("Start", 0))
            unit = along.get("Unit", "nm")
            axes["E"] = Axis("", unit, np.array(labels) if labels else None, step, start)
    return axes


def imagej_axes(tiff: Any) -> dict[str, Axis]:
    """From ImageJ's description, resolution tags and slice labels."""
    stated = tiff.imagej_metadata or {}

    def unit(key: str) -> str:
        text = str(stated.get(key, stated.get("unit", "")))
        return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), text)

    axes = {"Z": Axis("z", unit("zunit"), step=stated.get("spacing"))}
    for letter, density in zip("XY", _densities(tiff), strict=True):
        if density:
            start = -stated.get(f"{letter.lower()}origin", 0) / density
            axes[letter] = Axis(letter, unit(f"{letter.lower()}unit"), None, 1 / density, start)
    axes["T"] = Axis("t", stated.get("tunit", "s"), step=stated.get("finterval"))
    if isinstance(labels := stated.get("Labels"), list):
        count = stated.get("channels", len(labels))
        axes["C"] = axis_from_names([label.partition("\n")[0] for label in labels[:count]])
    return axes


def lsm_axes(tiff: Any) -> dict[str, Axis]:
    """From Zeiss's information block, which is in metres and seconds."""
    stated = tiff.lsm_metadata or {}
    axes = {
        letter: Axis(letter, "µm", step=stated.get(f"VoxelSize{letter}", 0) * 1e6)
        for letter in "XYZ"
    }
    axes["T"] = Axis("t", "s", step=stated.get("TimeIntervall"))
    edges = np.asarray(stated.get("ChannelWavelength", []), float)
    if edges.ndim == 2 and edges.size and (edges > 0).all():
        axes["C"] = Axis("", "nm", edges.mean(axis=1) * 1e9)
    else:
        axes["C"] = axis_from_names((stated.get("ChannelColors") or {}).get("ColorNames", []))
    return axes


def resolution_axes(tiff: Any) -> dict[str, Axis]:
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
