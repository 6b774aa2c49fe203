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
    graphs = witio.read(path).find(class_name="TDGraph")
    return container_of(path, [signal for graph in graphs for signal in _signals(graph)])


def _signals(graph: Any) -> list[Signal]:
    """A graph that WITec shows relative to the laser is in Raman shift, and by name also in nm."""
    values = graph.array().transpose(1, 0, 2)  # from (x, y, band)
    kept = [index for index in (0, 1) if values.shape[index] > 1]
    values = values.reshape(*(values.shape[index] for index in kept), -1)
    image = [axis for index, axis in enumerate(_image_axes(graph)) if index in kept]
    name = (graph.caption or "graph").replace("/", " ")

    def signal(name: str, unit: str, centers: Any, **details: Any) -> Signal:
        return Signal(
            name, values, axes=[*image, Axis("", unit, centers)], band=len(kept), **details
        )

    centers, unit = graph.x_axis()
    if not unit_in_label(unit) or known_unit(unit) == "µm":
        # Graphs over time or position, and masks and histograms, are no spectra.
        return [signal(name, unit, centers, aside=True)]
    wavelengths = graph.x_axis("nm")[0]
    if not unit.startswith("rel"):
        return [signal(name, "nm", wavelengths)]
    return [
        signal(name, "1/cm", graph.x_axis("rel. 1/cm")[0], modality="raman"),
        signal(f"{name} (nm)", "nm", wavelengths, modality="raman", aside=True),
    ]


def _image_axes(graph: Any) -> list[Axis]:
    link = graph.payload.find("SpaceTransformationID")
    space = None if link is None else graph.project.find_by_id(link.scalar())
    if space is None or space.class_name != "TDSpaceTransformation":  # a series has its own kind
        return [Axis("y"), Axis("x")]
    # The scan may be turned in the plane, or stand upright in it, so a step is a distance.
    (corner, *steps), length = space.apply_space_transform(np.eye(4, 3, -1)[:3])
    across, down = (float(np.linalg.norm(step - corner)) for step in steps)
    return [Axis("y", length, step=down), Axis("x", length, step=across)]
