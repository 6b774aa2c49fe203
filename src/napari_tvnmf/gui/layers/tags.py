"""What the plugin notes in a layer's metadata about where the layer came from."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

from napari_tvnmf.model.arrays import LazyArray
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.results import DenoiseResult, UnmixResult

TAG_KEY = "tvnmf"
R = TypeVar("R", bound=UnmixResult | DenoiseResult)


class _Shared:
    restore: Callable[[Any, Any], None] | None = None
    """For a layer of a saved result: given the `ViewerState` and the layer, it takes that up."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Copying a layer's metadata must not copy a whole cube.
        return self


@dataclass(eq=False)
class Opened(_Shared):
    """The layer shows `cube`. `data` is what the layer was given, to notice a replacement.

    `clearest_band` is the one in which the scene varies most. `result` is the saved denoising
    that the cube is, if it is one.
    """

    cube: Cube
    data: LazyArray
    clearest_band: int
    path: Path | tuple[Path, ...] | None = None
    variable: str | None = None
    result: DenoiseResult | None = None


@dataclass(eq=False)
class Product(Generic[R]):
    """A result as it would be saved now, with the user's names and colours."""

    result: R


@dataclass(eq=False)
class Made(_Shared):
    """The plugin made the layer. `role` is a material's slot, or a word such as "residual".

    `channel` is the band, where a cube is shown as one layer for each.
    """

    role: Hashable
    product: Product | None = None
    channel: int | None = None


def tag_of(metadata: Mapping[str, Any]) -> Opened | Made | None:
    tag = metadata.get(TAG_KEY)
    return tag if isinstance(tag, Opened | Made) else None
