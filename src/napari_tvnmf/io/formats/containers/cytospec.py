"""CytoSpec's MATLAB files, whose array C has a block for each stage of processing."""

import numpy as np

from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.metadata.layout import Axis, Layout
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.numbers import parse_number

_BLOCKS = ("original", "preprocessed", "derivative", "deconvolution")


def layout(container: Container, wanted: str | None) -> Layout | None:
    """Return the first block with data, or the one that is named; None if it is not CytoSpec's."""
    texts = container.texts.get("Info/File", [])
    stated = dict(zip(texts[1:], texts, strict=False))  # each value comes before its key
    first, last = (parse_number(stated.get(key, "")) for key in ("LWN", "VWN"))
    array = next((item for item in container.variables if item.name == "C"), None)
    if array is None or len(array.shape) not in (3, 4) or first is None or last is None:
        return None
    whole = whole_window(array.stored)
    count = array.shape[3] if len(array.shape) == 4 else 0
    parts = [whole.narrowed((..., index)) for index in range(count)] or [whole]
    blocks = [Variable(name, part) for name, part in zip(_BLOCKS, parts, strict=False) if part]
    blocks = [block for block in blocks if np.nan_to_num(block.read()).any()] or blocks
    chosen, guesses = blocks[0], []
    if wanted not in (None, "C"):
        chosen = Container(container.path, blocks).choose(blocks, wanted, "such a block")
    elif others := ", ".join(block.name for block in blocks[1:]):
        guesses = [
            f"Its {chosen.name} block is taken. Name the variable to read another: {others}."
        ]
    bands = Axis("", "1/cm", np.linspace(first, last, array.shape[2]))
    modality = modality_in(stated.get("TOS"))
    return Layout(chosen.stored, [Axis("y"), Axis("x"), bands], guesses=guesses, modality=modality)
