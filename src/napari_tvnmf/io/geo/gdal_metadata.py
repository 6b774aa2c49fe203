"""What GDAL keeps in a TIFF or beside any image: band metadata (.aux.xml) and a mask (.msk)."""

import html
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_tvnmf.io.arrays.decoding import decoded, masked
from napari_tvnmf.io.arrays.stored import ArrayReader, Key, StoredArray
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files import limits
from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.files.failures import quiet
from napari_tvnmf.io.metadata.attributes import as_numbers, parse_xml
from napari_tvnmf.io.metadata.band_names import axis_from_names
from napari_tvnmf.io.metadata.image_record import TIFF_ITEM, geometry_items
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.units import unit_in_label

METADATA_TAG, NODATA_TAG = 42112, 42113
GEOMETRY_ITEM = "tvnmf_geometry"
# GDAL's own properties of a band. A plain item may have the same name, and is only a note.
_SCALE, _OFFSET, _NODATA = "<scale>", "<offset>", "<nodatavalue>"
_PROPERTIES = {name.strip("<>"): name for name in (_SCALE, _OFFSET, _NODATA)}
_CENTERS = re.compile(r"(cent(er|re|ral)_?)?(wave_?lengths?|wavenumbers?|wl|wvl)(_?(nm|um))?")


@dataclass
class Metadata:
    """GDAL's items by lower-case name: those of the whole image, and those of each band."""

    image: dict[str, str] = field(default_factory=dict)
    bands: defaultdict[str, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))

    def add(self, name: str, text: str | None, band: int | None = None) -> None:
        """Keep an item."""
        name = name.casefold().replace(" ", "_")
        if text and band is None:
            self.image[name] = text.strip()
        elif text and band is not None:
            self.bands[name][band] = text.strip()

    def text(self, *names: str) -> str | None:
        """The first of these items that the first band or the image has."""
        found = (self.bands[name].get(0) or self.image.get(name) for name in names)
        return next(filter(None, found), None)

    def per_band(self, name: str, n_bands: int, default: float | None = None) -> Array | None:
        """An item as a number per band, from the bands or from a list for the whole image."""
        if stated := self.bands[name]:
            numbers = as_numbers([stated.get(band, str(default)) for band in range(n_bands)])
        else:
            numbers = as_numbers(re.findall(r"[^\s,{}\[\]]+", self.image.get(name, "")))
        return np.array(numbers) if len(numbers) == n_bands else None

    def band_axis(self, n_bands: int) -> Axis:
        """The band centres, wherever they are stated."""
        # GDAL's own central_wavelength_um is rounded, so the plainer names come first.
        for name in sorted(filter(_CENTERS.fullmatch, {*self.bands, *self.image}), key=len):
            if (centers := self.per_band(name, n_bands)) is not None:
                unit = unit_in_label(name) or self.text("wavelength_units", "wavelength_unit")
                return Axis("", unit or unit_in_label(self.text("description") or ""), centers)
        names = [
            self.bands["description"].get(band) or self.image.get(f"band_{band + 1}", "")
            for band in range(n_bands)
        ]
        return axis_from_names(names)

    def nodata(self) -> list[float]:
        """The value that marks a missing pixel, if there is one."""
        return as_numbers(self.text(_NODATA))

    def calibrated(self, stored: StoredArray, band: int) -> StoredArray:
        """`stored` with GDAL's scale, offset and no-data value applied."""
        scale = self.per_band(_SCALE, stored.shape[band], 1)
        offset = self.per_band(_OFFSET, stored.shape[band], 0)
        terms = 1 if scale is None else scale, 0 if offset is None else offset
        return decoded(stored, *terms, self.nodata(), band)


def sidecar_path(path: Path) -> Path:
    """Where GDAL keeps what it did not write into the file."""
    return path.with_name(path.name + ".aux.xml")


def read_metadata(path: Path, tags: Any = ()) -> Metadata:
    """A TIFF's own items, overruled by the sidecar's as in GDAL."""
    metadata = Metadata()
    if NODATA_TAG in tags:
        metadata.add(_NODATA, str(tags[NODATA_TAG].value))
    if METADATA_TAG in tags and (text := tags.valueof(METADATA_TAG)):
        for item in parse_xml(text, path.name).iter("Item"):
            band = int(item.attrib["sample"]) if "sample" in item.attrib else None
            name = _PROPERTIES.get(item.get("role", "").casefold(), item.get("name", ""))
            metadata.add(name, html.unescape(item.text or ""), band)
    if (sidecar := sidecar_path(path)).is_file() and sidecar.stat().st_size:
        root = parse_xml(read_text(sidecar), sidecar.name)
        owners = [(int(item.get("band", 1)) - 1, item) for item in root.findall("PAMRasterBand")]
        for band, owner in [(None, root), *owners]:
            for child in owner:
                metadata.add(_PROPERTIES.get(child.tag.casefold(), child.tag), child.text, band)
            for item in owner.findall("Metadata/MDI"):
                metadata.add(item.get("key", ""), item.text, band)
    return metadata


def metadata_tags(cube: Cube, names: Sequence[str] | None, record: str) -> list[tuple[Any, ...]]:
    """The tags that state a cube's bands to GDAL, and hold our `image_record`."""
    root = ElementTree.Element("GDALMetadata")

    def add(name: str, text: str, **where: str) -> None:
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        # GDAL unescapes the text once more after parsing the XML.
        escaped = html.escape(printable, quote=False)
        ElementTree.SubElement(root, "Item", where, name=name).text = escaped

    if items := geometry_items(cube.geometry):
        add(GEOMETRY_ITEM, ",".join(items))
    if record:
        add(TIFF_ITEM, record)
    unit = (cube.band_unit or "").replace("µ", "u")
    for band, is_good in enumerate(cube.good_bands):
        sample = str(band)
        if cube.band_centers is not None:
            add("wavelength", repr(float(cube.band_centers[band])), sample=sample)
            if unit:
                add("wavelength_units", unit, sample=sample)
        if not cube.good_bands.all():
            add("bbl", str(int(is_good)), sample=sample)
        if names:
            add("DESCRIPTION", names[band], sample=sample, role="description")
    text = ElementTree.tostring(root, encoding="unicode").encode()
    tags: list[tuple[Any, ...]] = [(METADATA_TAG, "s", 0, text, True)]
    if cube.data.dtype.kind == "f":
        tags.append((NODATA_TAG, "s", 0, "nan", True))
    return tags


def _read_planes(path: Path, key: Key) -> Array:
    import tifffile
    import zarr

    with quiet("tifffile"), tifffile.imread(path, aszarr=True, level=0) as store:
        return np.asarray(zarr.open_array(store, mode="r")[key], np.uint8)


def with_mask_file(layout: Layout, image: Path) -> Layout:
    """`layout` with NaN where the mask is zero. It has one plane, or one for each band."""
    named = (image.with_name(image.name + ending) for ending in (".msk", ".MSK"))
    if (path := next(filter(Path.is_file, named), None)) is None:
        return layout
    layout = replace(layout, other_sources=[*layout.other_sources, path])
    shape, band = tuple(layout.stored.shape), layout.band_axis % len(layout.stored.shape)
    letters, size = _described(path)
    planes = ArrayReader(size, np.dtype(np.uint8), partial(_read_planes, path))
    if size == shape[:band] + shape[band + 1 :]:
        return replace(layout, stored=masked(layout.stored, planes, band))
    if sorted(letters) == sorted("YXS"):
        order = [letters.index("Y"), letters.index("X")]
        order.insert(band, letters.index("S"))
        if (per_band := whole_window(planes, order)).shape == shape:
            return replace(layout, stored=masked(layout.stored, per_band, None))
    guess = f"{path.name} is not a GDAL mask of this image's size, and is taken to be another's."
    return replace(layout, guesses=[*layout.guesses, guess])


def _described(path: Path) -> tuple[str, tuple[int, ...]]:
    """The letters and sizes of its axes; none if it is some other program's file."""
    import tifffile

    with path.open("rb") as file:
        if file.read(2) not in (b"II", b"MM"):
            return "", ()
    with quiet("tifffile"), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        limits.check_length(path, max(ends, default=0))
        return tiff.series[0].axes, tiff.series[0].shape
