"""WITec's .wip projects and .wid files, through witio."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.files.limits import check_length, check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.units import known_unit, unit_in_label


def open_container(path: Path) -> Container:
    """The scans and single spectra, by their captions."""
    import witio

    with path.open("rb") as file:
        # After the signature, the outermost tag: its name, type, start and end.
        file.seek(8)
        file.seek(int.from_bytes(file.read(4), "little") + 12, 1)
        check_length(path, int.from_bytes(file.read(8), "little"))
    check_memory(path, 3 * path.stat().st_size)
    return container_of(path, list(map(_signal, witio.read(path).find(class_name="TDGraph"))))


def _signal(graph: Any) -> Signal:
    values = graph.array().transpose(1, 0, 2)  # from (x, y, band)
    centers, unit = graph.x_axis()
    if is_spectral := bool(unit_in_label(unit)) and known_unit(unit) != "µm":
        centers, unit = graph.x_axis("nm")  # as calibrated; the other units are for display
    image = [Axis("y"), Axis("x")]
    link = graph.payload.find("SpaceTransformationID")
    if link is not None and (space := graph.project.find_by_id(link.scalar())) is not None:
        # The scan may be turned in the plane, or stand upright in it, so a step is a distance.
        (corner, *steps), length = space.apply_space_transform(np.eye(4, 3, -1)[:3])
        across, down = (float(np.linalg.norm(step - corner)) for step in steps)
        image = [Axis("y", length, step=down), Axis("x", length, step=across)]
    kept = [index for index in (0, 1) if values.shape[index] > 1]
    values = values.reshape(*(values.shape[index] for index in kept), -1)
    axes = [*(image[index] for index in kept), Axis("", unit, centers)]
    # Graphs over time or position, and masks and histograms, are no spectra.
    name = (graph.caption or "graph").replace("/", " ")
    return Signal(name, values, axes=axes, band=len(kept), aside=not is_spectral)
