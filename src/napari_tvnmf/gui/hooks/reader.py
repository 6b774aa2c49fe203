"""Opening a cube, a saved result, saved maps or a spectral library by dropping it on the window."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import napari
import numpy as np
import pint
from napari.layers import Layer
from napari.utils.notifications import show_info

from napari_tvnmf.gui.controls import dialogs
from napari_tvnmf.gui.controls.docking import open_widget
from napari_tvnmf.gui.denoise.runs import DenoiseRuns
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY, Product
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import report, wait_for
from napari_tvnmf.gui.unmix.materials import Found
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.io.reading import identify, open_cube
from napari_tvnmf.io.results.maps import MapImage, is_saved_map, read_maps
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.materials import cube_of
from napari_tvnmf.model.results import UnmixResult

# napari reads each slice on the main thread, so a cube that easily fits is brought into memory.
_IN_MEMORY_BYTES = 2**29
_NO_LAYERS = [(None,)]
# Beyond this, the canvas's single precision no longer tells one pixel from the next.
_MOST_STEPS = 2**24


def get_reader(path: str | list[str]) -> Callable[..., list[Any]]:
    """It never declines: napari has chosen it by the file's name, and would show a traceback."""
    return _read


def _read(path: str | list[str]) -> list[Any]:
    names = [path] if isinstance(path, str) else path
    try:
        if len(names) > 1 and wait_for(partial(identify, names)) == "cube":
            layers = _open_cube(tuple(Path(name).absolute() for name in names))
        elif all(kinds := [wait_for(partial(_kind, name)) for name in names]):
            found = zip(kinds, map(Path, names), strict=True)
            layers = [layer for kind, file in found for layer in _READERS[kind](file.absolute())]
        else:
            return _read_with_napari(names if len(names) > 1 else names[0])
    except InputError as error:
        if not dialogs.can_ask():
            raise
        # napari would show only that the plugin failed, and not why.
        report(error)
        return _NO_LAYERS
    return for_window(layers) or _NO_LAYERS


def _kind(name: str) -> str | None:
    if name.lower().endswith(".csv"):
        with suppress(OSError), Path(name).open("rb") as file:
            # napari's own points and shapes, which would pass for a table of spectra.
            if file.read(32).startswith((b"index,axis-0,", b"index,shape-type,")):
                return None
    return "maps" if is_saved_map(name) else identify(name)


def _read_with_napari(path: str | list[str]) -> list[Any]:
    from napari_builtins.io import napari_get_reader

    first = Path(path if isinstance(path, str) else path[0])
    try:
        if layers := napari_get_reader(path)(path):
            return list(layers)
    except Exception as error:
        # Our own reader usually knows better what is wrong with the file.
        wait_for(partial(open_cube, first))
        raise InputError(f"napari cannot open {first.name} as an image: {error}") from error
    raise InputError(
        f"{first.name} is a table, but not of spectra, points or shapes, so there is nothing to "
        "show. Spectra need a column of band centres and a column of numbers for each."
    )


def for_window(layers: list[LayerSpec]) -> list[Any]:
    """Layer-data tuples that can share the window with what is open, and with each other."""
    if (shared := current_state()) is None:
        return list(map(tuple, layers))
    scale_bar = shared.viewer.canvas.overlays.scale_bar
    others = list(map(Footprint.of_layer, shared.viewer.layers))
    placed, any_rescaled = [], False
    for layer in layers:
        if substitute := rescaled(layer, others):
            layer, any_rescaled = substitute, True
        elif layer.arguments["units"][-1] != "pixel":
            scale_bar.visible = True
        others.append(Footprint.of_spec(layer))
        placed.append(tuple(layer))
    if any_rescaled:
        scale_bar.visible = False
        show_info(
            "Not shown to scale: this file's pixels are too different in size from those that are "
            "open. What you save keeps their true size."
        )
    return placed


def current_state() -> ViewerState | None:
    """The state of the window that is opening a file. It captions the bands from then on."""
    viewer = napari.current_viewer()
    return None if viewer is None else ViewerState.of(viewer)


def _open_cube(path: Path | tuple[Path, ...]) -> list[LayerSpec]:
    def read(variable: str | None) -> LayerSpec:
        return specs.opened_cube(_loaded(open_cube(path, variable)), path, variable)

    layer = dialogs.read_asking(path if isinstance(path, Path) else path[0], read)
    if layer is None:
        return []
    cube = layer.arguments["metadata"][TAG_KEY].cube
    dialogs.tell_guesses(cube.name, cube.guesses)
    return [layer]


def _open_result(path: Path) -> list[LayerSpec]:
    layers = wait_for(partial(_result_layers, path))
    if (shared := current_state()) and layers[0].arguments.get("blending") == "additive":
        open_widget(shared.viewer, "Unmix")
    return layers


def _open_maps(path: Path) -> list[LayerSpec]:
    def read() -> list[LayerSpec]:
        image = read_maps(path)
        return _map_layers(image, path.stem) if image else []

    return wait_for(read) or _open_cube(path)


def _open_library(path: Path) -> list[LayerSpec]:
    shared = current_state()
    if shared is None:
        raise InputError(f"{path.name} holds spectra, not an image. Open it with read_spectra.")
    if library := dialogs.read_library(path):
        open_widget(shared.viewer, "Unmix")
        shared.set_library(library)
    return []


_READERS: dict[Any, Callable[[Path], list[LayerSpec]]] = {
    "cube": _open_cube,
    "maps": _open_maps,
    "result": _open_result,
    "spectra": _open_library,
}


def _result_layers(path: Path) -> list[LayerSpec]:
    result = read_result(path)
    if not isinstance(result, UnmixResult):
        cube = _loaded(cube_of(result))
        cube.name = f"{result.name} denoised"
        layer = specs.opened_cube(with_changes(cube, provenance=result.cube().provenance), path)
        tag = layer.arguments["metadata"][TAG_KEY]
        tag.result, tag.restore = result, DenoiseRuns.restore
        return [layer]
    placement = Placement.of_geometry(result.geometry, len(result.good_bands))
    product, layers = Product(result), []
    for slot, (data, limits) in enumerate(Found.of(result.endmembers, result.maps).maps or []):
        look = result.names[slot], result.colors[slot], limits
        layers.append(specs.abundance_map(placement, data, *look).tagged(slot, product))
        layers[-1].arguments["metadata"][TAG_KEY].restore = UnmixRuns.restore
    return layers


def _map_layers(image: MapImage, name: str) -> list[LayerSpec]:
    data = _loaded(image.cube).data
    placement = Placement.of_geometry(image.cube.geometry, data.shape[-1])
    if image.kind == "dominant":
        layers = [specs.labels(placement, data[..., 0].astype(np.uint16), name, image.colors)]
    elif image.kind == "composite":
        layers = [specs.color_picture(placement, data / 255, name)]
    elif image.kind == "residual":
        look = {"colormap": "magma", "contrast_limits": image.limits[0]}
        layers = [specs.image(placement, data[..., 0], name, **look)]
    else:
        maps = zip(np.moveaxis(data, -1, 0), image.names, image.colors, image.limits, strict=True)
        layers = [specs.abundance_map(placement, *entry) for entry in maps]
        # The first covers whatever is open, which would otherwise wash the colours out.
        layers[0].arguments["blending"] = "translucent_no_depth"
    return [layer.tagged("saved image") for layer in layers]


def _loaded(cube: Cube) -> Cube:
    if cube.data.nbytes <= _IN_MEMORY_BYTES:
        cube.data = np.ascontiguousarray(cube.data, cube.data.dtype.newbyteorder("="))
        cube.overviews = tuple(map(np.asarray, cube.overviews))
    return cube


class Footprint(NamedTuple):
    """`axes` has a row of (first, last, step) for each axis, in `units`."""

    axes: Array
    units: Sequence[Any]

    @classmethod
    def of_layer(cls, layer: Layer) -> "Footprint":
        return cls(np.column_stack([*layer.extent.world, layer.extent.step]), layer.units)

    @classmethod
    def of_spec(cls, spec: LayerSpec) -> "Footprint":
        first, step = spec.arguments["translate"], spec.arguments["scale"]
        data = spec.data[0] if spec.arguments.get("multiscale") else spec.data
        last = first + step * (np.array(data.shape[: len(step)]) - 1)
        units = list(map(pint.get_application_registry().Unit, spec.arguments["units"]))
        return cls(np.column_stack([first, last, np.abs(step)]), units)


def rescaled(spec: LayerSpec, others: Sequence[Footprint]) -> LayerSpec | None:
    """`spec` on the pixels of a layer that it cannot share a grid with; None if there is none.

    napari puts all layers on one grid with the finest of their steps, and its sliders overflow if
    metres lie beside nanometres. The newcomer's cube still holds its true pixel size.
    """
    own = Footprint.of_spec(spec)
    other = next((other for other in others if max(_grid_lengths(own, other)) > _MOST_STEPS), None)
    if other is None:
        return None
    ndim = len(own.axes)
    scale, translate = np.ones(ndim), np.zeros(ndim)
    # An empty Shapes or Points layer has no first pixel.
    translate[-2:], scale[-2:] = np.nan_to_num(other.axes[-2:, 0]), other.axes[-2:, 2]
    place = {"scale": scale, "translate": translate, "units": ("pixel",) * ndim}
    return spec._replace(arguments=spec.arguments | place)


def _grid_lengths(first: Footprint, second: Footprint) -> Iterator[float]:
    """The steps along each shared axis: napari converts units, unless some layer has none."""
    for axis in range(-min(len(first.axes), len(second.axes)), 0):
        unit, other_unit = first.units[axis], second.units[axis]
        factors = [1.0]
        if unit.dimensionality == other_unit.dimensionality:
            factors.append((1 * other_unit).to(unit).magnitude)
        for factor in factors:
            both = np.array([first.axes[axis], factor * second.axes[axis]])
            ends, steps = both[:, :2], both[:, 2]
            yield float((np.nanmax(ends) - np.nanmin(ends)) / steps.min())
