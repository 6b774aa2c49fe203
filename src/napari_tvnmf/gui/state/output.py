"""What denoising and unmixing have in common: a request, its result, and its layers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, TypeAlias

from napari.layers import Layer
from napari.viewer import Viewer
from psygnal import Signal

from napari_tvnmf.gui.layers.band_axis import BandAxis
from napari_tvnmf.gui.layers.layer_cube import LayerCube
from napari_tvnmf.gui.layers.owned import OwnedLayers
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.regions import mask_of
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.steps import Steps

Previewer: TypeAlias = Callable[[tuple[slice, ...], float], Steps[LayerSpec]]


@dataclass(frozen=True, eq=False)
class Request:
    """Everything that a run depends on, as it was when Run was pressed."""

    source: LayerCube
    cube: Cube
    placement: Placement
    settings: Any
    mask_layer: Layer | None
    mask: Callable[[], Array | None]
    known: Spectra | None = None

    @classmethod
    def of(cls, viewer: Viewer, source: LayerCube, settings: Any, mask: Layer | None) -> "Request":
        rasterise = cache(mask_of(viewer, source, mask))
        return cls(source, source.cube(), source.placement, settings, mask, rasterise)


class Output(ABC):
    """The latest result for one source layer. It can outlive the widgets and that layer."""

    changed = Signal()

    views: ClassVar[dict[str, tuple[str, str]]]
    """The extra layers on offer: a label and an explanation for each role."""
    takes_denoised: ClassVar[bool] = False
    """Whether a denoised layer is a sensible input."""

    def __init__(self, viewer: Viewer, source: LayerCube | None) -> None:
        self.viewer = viewer
        self.source = source
        self.request: Request | None = None
        self.product: Product | None = None
        self.layers = OwnedLayers(viewer)
        self.layers.edited.connect(self._on_layer_edited)

    @property
    def result(self) -> Any:
        return self.product.result if self.product else None

    @property
    def bands(self) -> BandAxis | None:
        if self.source is not None:
            return self.source.bands
        return BandAxis.of(self.result) if self.result else None

    def known(self) -> Spectra | None:
        """The spectra that the next run is given."""
        return None

    def complete(self, request: Request) -> Request:
        """The request with what this output adds to it, checked as far as is quick."""
        return request

    @abstractmethod
    def run(self, request: Request, views: Sequence[str]) -> Work:
        """The work for a `Task`; what it yields is for `show_draft` and its outcome for `show`."""

    @abstractmethod
    def show(self, request: Request, outcome: Any) -> Iterator[None]: ...

    def show_draft(self, request: Request, draft: Any) -> Iterator[None]:
        """Show a run that is under way."""
        yield from ()

    def drop_draft(self) -> Iterator[None]:
        """Go back to the last result, after a run that was cancelled or failed."""
        yield from ()

    @abstractmethod
    def view(self, role: str) -> LayerSpec:
        """One of `views` for the present result. Call it in a worker."""

    @abstractmethod
    def previewer(self, request: Request) -> Previewer | None:
        """What shows a window of the image at another strength, if anything can yet."""

    def open_views(self) -> list[str]:
        return [role for role in self.views if self.layers.get(role) is not None]

    def show_view(self, role: str, spec: LayerSpec) -> None:
        self.layers.put(role, spec.tagged(role))
        self.layers.bring_forward(role)
        self.changed.emit()

    def keep(self) -> None:
        """Leave the present layers to the user. Later edits no longer reach their result."""
        self.layers.keep()
        if self.product:
            self.product = Product(self.product.result)
        self.changed.emit()

    def _on_layer_edited(self, role: Hashable, change: str) -> None:
        self.changed.emit()
