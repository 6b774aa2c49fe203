"""A run as a Python script that uses only the public API."""

import base64
import textwrap
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from napari_tvnmf.analysis.preparation.references import BESIDE, reference_beside
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.prepare.request import Prepared, prepared_tag
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings


def script_for(request: Request) -> str:
    imports = {"import numpy as np", "import napari_tvnmf as tvnmf"}
    lines = _cube_lines(request.source, request.cube, imports)
    options = request.settings.options()
    arguments = {
        name: repr(tuple(value) if isinstance(value, tuple) else value)
        for name, value in request.settings.to_dict().items()
        if value != options[name].default
    }
    if (mask := request.mask()) is not None:
        imports |= {"import base64", "import zlib"}
        lines += ["", *_mask_lines(mask)]
        arguments["mask"] = "mask"
    if (known := request.known) is not None:
        rows = [f"    {_listed(spectrum, 8)}," for spectrum in known.values]
        lines += ["", "spectra = [", *rows, "]", f"known = tvnmf.Spectra(spectra, {known.names!r})"]
        arguments["known"] = "known"
    function = "unmix" if isinstance(request.settings, UnmixSettings) else "denoise"
    call = ", ".join(["cube", *(f"{name}={value}" for name, value in arguments.items())])
    lines += ["", f"result = tvnmf.{function}({call})", '# tvnmf.save(result, "result.zarr")']
    if not any("np." in line for line in lines):
        imports.remove("import numpy as np")
    return "\n".join([*sorted(imports), "", *lines, ""])


def _cube_lines(source: LayerCube, cube: Cube, imports: set[str]) -> list[str]:
    if tag := prepared_tag(source):
        lines = _cube_lines(tag.source, tag.raw, imports)
        for record in tag.cube.provenance.preparation[len(tag.raw.provenance.preparation) :]:
            lines += _prepare_lines(record.settings, tag, imports)
        return lines + _differences(cube, tag.cube)
    opened = source.opened
    if opened and opened.path:
        variable = f", variable={opened.variable!r}" if opened.variable else ""
        path = str(opened.path) if isinstance(opened.path, Path) else list(map(str, opened.path))
        lines = [f"cube = tvnmf.read_cube({path!r}{variable})"]
        return lines + _differences(cube, opened.cube)
    imports.add("import napari")
    data = "layer.data[0]" if source.layer.multiscale else "layer.data"
    axis = source.axis
    data = f"{data}[..., None]" if axis is None else f"np.moveaxis({data}, {axis}, -1)"
    finding = [f"layer = napari.current_viewer().layers[{source.layer.name!r}]"]
    if source.channels:
        level = "[0]" if source.layer.multiscale else ""
        finding = [
            f"names = {[layer.name for layer in source.channels]!r}",
            f"channels = [napari.current_viewer().layers[name].data{level} for name in names]",
        ]
        data = "np.stack(channels, axis=-1)"
    return [
        "# This layer is not a file as we read it, so run the script in napari's console.",
        *finding,
        f"cube = tvnmf.Cube({data}, name={cube.name!r})",
        *_differences(cube, Cube(cube.data)),
    ]


def _prepare_lines(settings: PrepareSettings, tag: Prepared, imports: set[str]) -> list[str]:
    lines, arguments = [], []
    for name, value in settings.chosen().items():
        if hasattr(value, "shape"):
            imports |= {"import base64", "import zlib"}
            values = np.asarray(value, "<f8")
            unpacked = f'np.frombuffer(zlib.decompress(packed), "<f8").reshape({values.shape})'
            lines += [*_packed_lines(values.tobytes()), f"{name} = {unpacked}"]
            arguments.append(f"{name}={name}")
        else:
            if value == BESIDE and not tag.source.opened:
                value = str(reference_beside(tag.raw, name))
            arguments.append(f"{name}={value!r}")
    return [*lines, f"cube = tvnmf.prepare(cube, {', '.join(arguments)})"]


def _packed_lines(content: bytes) -> list[str]:
    packed = base64.b64encode(zlib.compress(content)).decode()
    pieces = (f'    "{packed[start : start + 88]}"' for start in range(0, len(packed), 88))
    return ["packed = base64.b64decode(", *pieces, ")"]


def _differences(cube: Cube, plain: Cube) -> list[str]:
    """The lines that turn `plain` into `cube`."""
    lines = []
    if not np.array_equal(cube.band_centers, plain.band_centers):  # type: ignore[arg-type]
        centers = cube.band_centers
        listed = None if centers is None else f"np.array({_listed(centers, 4)})"
        lines.append(f"cube.band_centers = {listed}")
    if cube.band_unit != plain.band_unit:
        lines.append(f"cube.band_unit = {cube.band_unit!r}")
    if not np.array_equal(cube.good_bands, plain.good_bands):
        good = np.flatnonzero(cube.good_bands)
        lines.append(
            f"cube.good_bands = np.isin(range({len(cube.good_bands)}), {_listed(good, 4)})"
        )
    if (geometry := cube.geometry) != plain.geometry:
        scale, origin = (tuple(map(float, values)) for values in (geometry.scale, geometry.origin))
        lines.append(
            f"cube.geometry = tvnmf.Geometry{geometry.axes, scale, origin, geometry.units}"
        )
    return lines


def _mask_lines(mask: Array) -> list[str]:
    return [
        "# The mask that was drawn, one bit per pixel.",
        *_packed_lines(np.packbits(mask).tobytes()),
        "bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8))",
        f"mask = bits[:{mask.size}].reshape{mask.shape}.astype(bool)",
    ]


def _listed(values: Iterable[np.generic], indent: int) -> str:
    items = (repr(value.item()) if np.isfinite(value) else "np.nan" for value in values)
    layout = textwrap.TextWrapper(88, subsequent_indent=" " * indent, break_on_hyphens=False)
    return f"[{layout.fill(', '.join(items))}]"
