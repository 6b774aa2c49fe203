"""A generated cube with its truth."""

from dataclasses import dataclass

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube


@dataclass(frozen=True, eq=False)
class Scene:
    """A noisy cube and the truth behind it: clean = brightness × (abundances @ endmembers).

    The cube's expected value, cosmic rays aside, is clean + `baseline`.
    """

    cube: Cube
    clean: Array
    endmembers: Array
    abundances: Array
    brightness: Array
    baseline: Array | float = 0.0
