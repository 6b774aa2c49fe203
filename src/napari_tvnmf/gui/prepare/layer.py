"""The layer of a prepared cube, which lies on the layer that it was made from."""

from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec, band_metadata, opened_cube
from napari_tvnmf.gui.layers.tags import TAG_KEY, Opened, tag_of
from napari_tvnmf.model.cube import Cube


@dataclass(eq=False, kw_only=True)
class Prepared(Opened):
    """The layer shows what Prepare made of `raw`, the cube of `source`."""

    source: LayerCube
    raw: Cube


def prepared_tag(source: LayerCube) -> Prepared | None:
    """The tag of a layer that still shows just what Prepare made."""
    tag = tag_of(source.layer.metadata)
    return tag if isinstance(tag, Prepared) and tag.data is source.layer.data else None


def prepared_layer(source: LayerCube, placement: Placement, raw: Cube, cube: Cube) -> LayerSpec:
    """The layer of `cube`, which was made from `raw`. It reads data."""
    plain = opened_cube(cube)
    if placement.band_dim is None:
        placement = placement.with_bands_first()
    axis = placement.band_dim or 0
    sizes = np.ones(len(cube.data.shape))
    for record in cube.provenance.preparation[len(raw.provenance.preparation) :]:
        sizes[-3:-1] *= np.where(np.array(raw.data.shape[-3:-1]) > 1, record.settings.bin_pixels, 1)
        sizes[-1] *= record.settings.bin_bands
    sizes = np.insert(sizes[:-1], axis, sizes[-1])
    placement = replace(placement.binned(sizes), n_bands=len(cube.good_bands))
    data = np.moveaxis(cube.data, -1, axis)
    clearest = plain.arguments["metadata"][TAG_KEY].clearest_band
    tag = Prepared(cube, data, clearest, source=source, raw=raw)
    own = {"name": f"{raw.name} prepared", "metadata": {**band_metadata(cube, axis), TAG_KEY: tag}}
    return LayerSpec(data, plain.arguments | own | placement.for_cube())
