"""The calibration of one image in OME-XML, which OME-TIFF and OME-Zarr both use."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_tvnmf.io.metadata.band_names import center_in_name
from napari_tvnmf.io.metadata.channels import Channel, channel_axis
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.units import convert, is_length

EMISSION = "emission"
"""The name of the band axis of one lone channel, whose wavelength may be only a filter's."""


def image_axes(root: Any, image: Any) -> dict[str, Axis]:
    """Return an `Axis` for some of the letters "XYZTC", and "E" for a wavelength within those."""
    pixels, axes = image.find("{*}Pixels"), {}
    plane: dict[str, str] = next((item.attrib for item in pixels.findall("{*}Plane")), {})
    steps = [(letter, f"PhysicalSize{letter}", "µm") for letter in "XYZ"]
    for letter, key, default in [*steps, ("T", "TimeIncrement", "s")]:
        if key in pixels.attrib:
            unit = pixels.get(f"{key}Unit", default)
            is_placed = plane.get(f"Position{letter}Unit") == unit
            start = float(plane.get(f"Position{letter}", 0)) if is_placed else 0
            axes[letter] = Axis(letter, unit, step=float(pixels.attrib[key]), start=start)

    channels = channels_of(image)
    axes["C"] = channel_axis(channels)
    if len(channels) == 1 and (named := center_in_name(channels[0].name)):
        axes["C"] = replace(axes["C"], unit=named[1], values=np.array(named[:1]))
    elif len(channels) == 1 and (center := channels[0].emission):
        axes["C"] = replace(axes["C"], name=EMISSION, unit="nm", values=np.array([center]))
    for along in _modulo_axes(root, image):
        if along.get("Type") == "lambda":
            labels = [float(label.text or "nan") for label in along.findall("{*}Label")]
            step, start = float(along.get("Step", 1)), float(along.get("Start", 0))
            unit = along.get("Unit", "nm")
            axes["E"] = Axis("", unit, np.array(labels) if labels else None, step, start)
    return axes


def channels_of(image: Any) -> list[Channel]:
    """Return what an `Image` element says of each of its channels."""
    return [
        Channel(
            element.get("Name") or element.get("Fluor", ""),
            emission=_nanometres(element, "EmissionWavelength"),
            excitation=_nanometres(element, "ExcitationWavelength"),
            is_fluorescence=element.get("ContrastMethod") == "Fluorescence"
            or element.get("IlluminationType") == "Epifluorescence",
            is_transmitted=element.get("IlluminationType") == "Transmitted",
        )
        for element in image.findall("{*}Pixels/{*}Channel")
    ]


def _nanometres(channel: Any, key: str) -> float | None:
    unit = channel.get(f"{key}Unit", "nm")
    if key not in channel.attrib or not is_length(unit):
        return None
    return round(float(convert(float(channel.attrib[key]), unit, "nm")), 9) or None


def _modulo_axes(root: Any, image: Any) -> list[Any]:
    """The extra axes in the annotations that this image refers to, or that no image does."""
    own, claimed = (
        {ref.get("ID") for ref in e.findall(".//{*}AnnotationRef")} for e in (image, root)
    )
    return [
        along
        for note in root.findall(".//{*}XMLAnnotation")
        if note.get("ID") in own or not (own or note.get("ID") in claimed)
        for along in note.findall(".//{*}Modulo/*")
    ]
