"""The results of one cube, so that a run loses nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product
from napari_tvnmf.gui.results.materials import Material
from napari_tvnmf.gui.results.request import Request

_MOST_RUNS = 10
_MOST_BYTES = 2**30


@dataclass(eq=False)
class Run:
    """A result and how it is shown: as `materials` if unmixed, or as `layers` if denoised.

    It has no `request` while its cube is not open.
    """

    product: Product
    request: Request | None = None
    materials: Sequence[Material] = ()
    layers: Sequence[LayerSpec] = ()
    from_file: bool = False
    original: Any = field(init=False)
    """The result before any renaming."""

    def __post_init__(self) -> None:
        self.original = self.product.result

    @property
    def nbytes(self) -> int:
        arrays = vars(self.product.result).values()
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


class History:
    """The oldest runs go when there are too many or they are too large, but never the last two."""

    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.current: Run | None = None

    def add(self, run: Run) -> None:
        key = run.request and run.request.key
        self.runs = [old for old in self.runs if not (old.request and old.request.key == key)]
        self.runs.append(run)
        self.current = run
        while len(self.runs) > 2 and (
            len(self.runs) > _MOST_RUNS or sum(old.nbytes for old in self.runs) > _MOST_BYTES
        ):
            del self.runs[0]

    @property
    def position(self) -> int:
        return self.runs.index(self.current) if self.current else 0

    def beside(self, step: int) -> Run | None:
        """The run before (-1) or after (1) the one on show."""
        index = self.position + step
        return self.runs[index] if 0 <= index < len(self.runs) else None

    def restyle(self, material: Material) -> None:
        """Give a material its new name and colour in every run that has it."""
        for run in self.runs:
            run.materials = [
                replace(item, name=material.name, color=material.color)
                if item.identity is material.identity
                else item
                for item in run.materials
            ]
