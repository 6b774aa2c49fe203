"""Other images as the widget's cube is: read from a file or a layer, and prepared like it."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.prepare.request import prepared_tag
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.steps import Steps


class Sample(NamedTuple):
    """Call `read` in a worker. `source` is the sample's layer, if it is one."""

    name: str
    read: Callable[[], Cube]
    source: LayerCube | None = None

    @classmethod
    def of_path(cls, path: Path, name: str) -> "Sample":
        from napari_tvnmf.io.reading import open_cube

        return cls(name, partial(open_cube, path))

    @classmethod
    def of_layer(cls, source: LayerCube) -> "Sample":
        cube = source.cube()
        return cls(source.name, lambda: cube, source)

    def prepared(self, calls: Sequence[PrepareSettings]) -> Steps[Cube]:
        """The cube after these steps, unless it has been through steps of its own."""
        from napari_tvnmf.analysis.preparation.pipeline import Preparation
        from napari_tvnmf.io.arrays.opening import lazy_array
        from napari_tvnmf.io.reading import open_cube

        cube = self.read()
        for call in () if cube.provenance.preparation else calls:
            cube = yield from Preparation(cube, call, open_cube).cube_steps(lazy_array)
        return cube


def open_cubes(widget: RunWidget) -> list[LayerCube]:
    """Each cube among the layers once, though it may have a layer for each channel."""
    sources = (LayerCube.of(layer, widget.viewer.layers) for layer in widget.layer.choices)
    return list({source.layer: source for source in sources if source.n_bands > 1}.values())


def samples_in(folder: Path, n_bands: int) -> Steps[tuple[list[Sample], list[Path]]]:
    """The cubes in and below a folder, named by their paths in it, and the files passed over."""
    from napari_tvnmf.io.folders import find_samples

    paths, others = yield from find_samples(folder, n_bands)
    if not paths:
        raise InputError(
            f"{folder.name} holds no image with {n_bands} bands. Choose a folder of cubes, or of "
            "folders that have a file for each channel."
        )
    names = [folder.name if x == folder else x.relative_to(folder).as_posix() for x in paths]
    return list(map(Sample.of_path, paths, names)), others


def raw_band_count(widget: RunWidget) -> int:
    """How many bands the chosen cube had before it was prepared, as other files must have."""
    source = widget.require_source()
    while tag := prepared_tag(source):
        source = tag.source
    return source.n_bands
