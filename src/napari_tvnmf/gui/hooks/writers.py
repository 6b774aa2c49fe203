"""Saving results and cubes through napari's File > Save."""

from functools import partial
from typing import Any

from napari.layers import Layer

from napari_tvnmf.gui.controls import dialogs
from napari_tvnmf.gui.layers.layer_cube import LayerCube, can_be_source, looks_like_cube
from napari_tvnmf.gui.layers.tags import Made, tag_of
from napari_tvnmf.gui.tasks import wait_for
from napari_tvnmf.io.saving import output_paths, save
from napari_tvnmf.model.errors import InputError


def write_layers(path: str, layers: list[tuple[Any, dict[str, Any], str]]) -> list[str]:
    """Save the one result that the layers belong to, in full, or else their one cube."""
    try:
        return _write(_item_of(layers), path)
    except InputError as error:
        # napari takes a ValueError to mean that there is no writer, and drops its message.
        raise OSError(str(error)) from error


def _write(item: Any, path: str) -> list[str]:
    outputs = output_paths(item, path)
    existing = [output for output in outputs if output.exists()]
    # napari does not say whether its dialog asked, and it knows nothing of a format's other files.
    overwrite = bool(existing) and dialogs.can_ask() and dialogs.may_replace(None, existing)
    wait_for(partial(save, item, path, overwrite=overwrite))
    return [str(output) for output in outputs]


def _item_of(layers: list[tuple[Any, dict[str, Any], str]]) -> Any:
    tags = [tag_of(arguments["metadata"]) for _, arguments, _ in layers]
    products = {tag.product for tag in tags if isinstance(tag, Made) and tag.product}
    if len(products) == 1:
        return products.pop().result
    made = [Layer.create(*layer) for layer in layers]
    if can_be_source(made[0]):
        source = LayerCube.of(made[0], made)
        if len(source.layers) == len(made) and (source.channels or looks_like_cube(made[0])):
            return source.cube()
    raise InputError(
        "TV-NMF saves one result or one cube at a time. Select the layers of one result, or a "
        "single cube, and choose Save Selected Layers."
    )
