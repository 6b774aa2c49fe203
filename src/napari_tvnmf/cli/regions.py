"""The mask and the labels that go with each input."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_tvnmf.analysis.inputs.validation import open_source
from napari_tvnmf.analysis.spectra.region_table import checked_labels, whole_labels
from napari_tvnmf.io.formats.label_images import read_label_image
from napari_tvnmf.io.saving import files_of
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube, with_changes


@dataclass(frozen=True)
class RegionFiles:
    """File names, in which "{name}" stands for each input's name without its ending."""

    mask: str | None
    labels: str | None

    def paths(self, inputs: list[Path]) -> list[Path]:
        """Every file that these inputs need."""
        patterns = [pattern for pattern in (self.mask, self.labels) if pattern]
        named = (_filled(pattern, path) for pattern in patterns for path in inputs)
        return list(dict.fromkeys(file for path in named for file in files_of(path)))

    def others(self, inputs: list[Path]) -> list[Path]:
        """A wildcard over the data's folder finds the masks and labels too."""
        taken = {path.resolve() for path in self.paths(inputs)}
        return [path for path in inputs if path.resolve() not in taken] or inputs

    def mask_of(self, path: Path, cube: Cube) -> Array | None:
        if not self.mask:
            return None
        mask = np.nan_to_num(_read(self.mask, path, cube)) != 0
        open_source(cube, mask)
        return mask

    def labels_of(self, path: Path, cube: Cube) -> Array | None:
        if not self.labels:
            return None
        return whole_labels(checked_labels(_read(self.labels, path, cube), cube.data.shape[:-1]))

    def read_masked(self, read: Callable[[Path], Cube], path: Path) -> Cube:
        """An input without data outside its mask, for a series to learn from."""
        cube = read(path)
        if (mask := self.mask_of(path, cube)) is None:
            return cube
        return with_changes(cube, data=np.where(mask[..., None], cube.data, np.float32("nan")))


def _filled(pattern: str, path: Path) -> Path:
    return Path(pattern.replace("{name}", path.stem.removesuffix(".ome"))).expanduser()


def _read(pattern: str, path: Path, cube: Cube) -> Array:
    """Programs add and drop axes of length one as they save."""
    image, shape = read_label_image(_filled(pattern, path)), tuple(cube.data.shape[:-1])
    for wanted in (shape[-2:], shape):
        if image.squeeze().shape == tuple(size for size in wanted if size > 1):
            return image.reshape(wanted)
    return image
