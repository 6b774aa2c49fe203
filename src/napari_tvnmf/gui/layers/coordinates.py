"""From the viewer's cursor, sliders and camera to a cube's pixels and bands, and back."""

from itertools import product

import numpy as np
from napari.layers import Layer
from napari.viewer import Viewer

from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.model.arrays import Array

# Of the canvas, as when napari resets the view.
_FILL = 0.95


def data_to_world(viewer: Viewer, layer: Layer) -> Array:
    """A homogeneous matrix from the layer's data to the viewer's last axes, in the viewer's units.

    A layer's own `data_to_world` stays in its own units, which may differ from the viewer's.
    """
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1, -1] = origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    for dim, step in enumerate(np.eye(layer.ndim)):
        matrix[:-1, dim] = layer.data_to_world(step) - origin
    if viewer.layers.units is not None:
        shown_units = viewer.layers.units[-layer.ndim :]
        for dim, (own, shown) in enumerate(zip(layer.units, shown_units, strict=False)):
            if own != shown:
                matrix[dim] *= (1 * own).to(shown).magnitude
    return matrix


def transform(matrix: Array, points: Array) -> Array:
    """`points`, (..., dim), under a homogeneous matrix."""
    return points @ matrix[:-1, :-1].T + matrix[:-1, -1]


def nearest(coordinates: Array) -> Array:
    return np.floor(coordinates + 0.5).astype(int)


def pixels_under_cursor(viewer: Viewer, source: LayerCube) -> Array:
    """Indices into (..., y, x), a row each: one in the 2-D view, and the line of sight in 3-D."""
    shown = list(viewer.dims.displayed)
    if len(viewer.cursor.position) != viewer.dims.ndim:
        return np.empty((0, len(source.image_dims)), int)
    points = np.array(viewer.cursor.position, float)[None, shown]
    if len(shown) == 3:
        sight = points + np.outer([0, 1], viewer.scene.camera.view_direction)
        ends = _in_slice(viewer, source, sight)
        step = (ends[1] - ends[0]) / (np.linalg.norm(ends[1] - ends[0]) or 1)
        size = np.array(source.shape[: source.layer.ndim])
        closest = ends[0] + step * ((size / 2 - ends[0]) @ step)
        reach = np.ceil(np.linalg.norm(size) / 2)
        found = nearest(closest + np.outer(np.arange(-reach, reach + 1), step))
        if source.band_dim is not None and _band_slider(viewer, source) is None:
            bands = found[:, source.band_dim]
            found = found[(bands >= 0) & (bands < source.n_bands)]
    else:
        found = nearest(_in_slice(viewer, source, points))
    pixels = found[:, source.image_dims]
    return np.unique(pixels[((pixels >= 0) & (pixels < source.image_shape)).all(axis=1)], axis=0)


def pixel_under_cursor(viewer: Viewer, source: LayerCube) -> tuple[int, ...] | None:
    """The middle one of those, or None where the cursor is off the image."""
    pixels = pixels_under_cursor(viewer, source)
    return tuple(map(int, pixels[len(pixels) // 2])) if len(pixels) else None


def visible_window(viewer: Viewer, source: LayerCube, max_side: int) -> tuple[slice, ...] | None:
    """The part of (..., y, x) that is on screen, cut to `max_side` about its middle."""
    if viewer.dims.ndisplay != 2:
        return None
    camera = viewer.scene.camera
    half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / camera.zoom / 2
    corners = np.array(camera.center[-2:]) + half * np.array(list(product((-1, 1), repeat=2)))
    pixels = nearest(_in_slice(viewer, source, corners))[:, source.image_dims]
    start = np.maximum(pixels.min(axis=0), 0)
    stop = np.minimum(pixels.max(axis=0) + 1, source.image_shape)
    if (stop <= start).any():
        return None
    start += np.maximum(stop - start - max_side, 0) // 2
    stop = np.minimum(stop, start + max_side)
    return tuple(map(slice, start.tolist(), stop.tolist()))


def shows_everything(viewer: Viewer) -> bool:
    """Whether the view is zoomed out far enough for all the layers."""
    if not viewer.layers or viewer.dims.ndisplay != 2:
        return False
    size = np.ptp(viewer.layers.extent.world, axis=0)[list(viewer.dims.displayed)]
    return bool((size * viewer.scene.camera.zoom <= viewer.canvas.size).all())


def current_band(viewer: Viewer, source: LayerCube) -> int | None:
    """The band that the slider is at; None if the bands have no slider."""
    if _band_slider(viewer, source) is None:
        return None
    band = nearest(_at_sliders(viewer, source))[source.band_dim]
    return int(np.clip(band, 0, source.n_bands - 1))


def go_to_band(viewer: Viewer, source: LayerCube, band: int) -> None:
    if (slider := _band_slider(viewer, source)) is not None:
        point = _at_sliders(viewer, source)
        point[source.band_dim] = band
        world = transform(data_to_world(viewer, source.layer), point)
        viewer.dims.set_point(slider, world[source.band_dim])


def frame(viewer: Viewer, layer: Layer) -> None:
    """Zoom to a new layer, unless it lies on another one, which the user may have zoomed into."""
    box = _box(viewer, layer)[:, -2:]
    others = [other for other in viewer.layers if other is not layer]
    plain_view = viewer.dims.displayed == (viewer.dims.ndim - 2, viewer.dims.ndim - 1)
    if plain_view and not any(np.array_equal(box, _box(viewer, x)[:, -2:]) for x in others):
        camera = viewer.scene.camera
        camera.center = (0, *box.mean(axis=0))
        camera.zoom = _FILL * np.min(viewer.canvas.viewbox_size(viewer.layers) / (box[1] - box[0]))


def move_sliders_onto(viewer: Viewer, layer: Layer) -> None:
    """Bring back any slider that a larger layer has let go beyond this one."""
    for dim, (low, high) in enumerate(_box(viewer, layer).T, viewer.dims.ndim - layer.ndim):
        if dim in viewer.dims.not_displayed and not low <= viewer.dims.point[dim] < high:
            viewer.dims.set_point(dim, (low + high) / 2)


def _box(viewer: Viewer, layer: Layer) -> Array:
    """The lowest and highest coordinates of the layer's pixel edges, in the viewer's units."""
    edges = layer.extent.data.T + np.array([-0.5, 0.5])
    corners = transform(data_to_world(viewer, layer), np.array(list(product(*edges))))
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def put_bands_on_slider(viewer: Viewer, source: LayerCube) -> None:
    """Show the image plane if napari is showing the bands as one of the picture's sides."""
    if source.band_dim is not None and _band_slider(viewer, source) is None:
        band_dim = viewer.dims.ndim - source.layer.ndim + source.band_dim
        viewer.dims.order = (band_dim, *(dim for dim in range(viewer.dims.ndim) if dim != band_dim))
        viewer.reset_view()


def _band_slider(viewer: Viewer, source: LayerCube) -> int | None:
    if source.band_dim is None:
        return None
    dim = viewer.dims.ndim - source.layer.ndim + source.band_dim
    return dim if dim in viewer.dims.not_displayed else None


def _at_sliders(viewer: Viewer, source: LayerCube) -> Array:
    return _to_data(viewer, source, np.array(viewer.dims.point))


def _in_slice(viewer: Viewer, source: LayerCube, shown: Array) -> Array:
    """Data coordinates of points on the screen's two axes, the others being at their sliders."""
    points = np.tile(np.array(viewer.dims.point, float), (len(shown), 1))
    points[:, list(viewer.dims.displayed)] = shown
    return _to_data(viewer, source, points)


def _to_data(viewer: Viewer, source: LayerCube, points: Array) -> Array:
    inverse = np.linalg.inv(data_to_world(viewer, source.layer))
    return transform(inverse, points[..., -source.layer.ndim :])
