"""A layer's denoising: the run, its layers and its preview."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product
from napari_tvnmf.gui.state.output import Output, Previewer, Request
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import DenoiseResult
from napari_tvnmf.model.steps import Progress, Steps


class _Denoised(NamedTuple):
    result: DenoiseResult
    denoised: list[LayerSpec]
    views: dict[str, LayerSpec]


class Denoising(Output):
    views: ClassVar = {
        "removed": (
            "What was removed",
            "The cube minus the denoised cube. It should look like noise: any shape that you "
            "can make out has been smoothed away.",
        )
    }

    def run(self, request: Request, views: Sequence[str]) -> Steps[_Denoised]:
        yield Progress("Starting", 0)
        from napari_tvnmf.analysis.denoising.pipeline import denoise_steps

        cube = request.cube
        result = yield from denoise_steps(cube, request.settings, mask=request.mask())
        place = request.source, request.placement, cube, result.data
        if request.source.channels:
            denoised = specs.like_channels(*place, "denoised")
        else:
            denoised = [specs.like_source(*place, f"{cube.name} denoised")]
        return _Denoised(result, denoised, {role: _removed(request, result) for role in views})

    def show(self, request: Request, outcome: _Denoised) -> Iterator[None]:
        self.request, self.product = request, Product(outcome.result)
        for index, spec in enumerate(outcome.denoised):
            channel = index if request.source.channels else None
            self.layers.put(("denoised", index), spec.tagged("denoised", self.product, channel))
            self.layers.bring_forward(("denoised", index))
            yield
        for role, spec in outcome.views.items():
            self.show_view(role, spec)
            yield
        self.changed.emit()

    def view(self, role: str) -> LayerSpec:
        if self.request is None:
            raise InputError("The layer that was denoised is closed. Open it and run again.")
        return _removed(self.request, self.result)

    def previewer(self, request: Request) -> Previewer:
        @cache
        def engine() -> Any:
            from napari_tvnmf.analysis.preview import Preview

            return Preview(request.cube, request.settings, mask=request.mask())

        def preview(window: tuple[slice, ...], strength: float) -> Steps[LayerSpec]:
            data = yield from engine().steps(window, strength)
            placement = request.placement.cropped(window)
            if request.source.channels:
                return specs.composite(request.source, placement, data, "Preview")
            return specs.like_source(request.source, placement, request.cube, data, "Preview")

        return preview


def _removed(request: Request, result: DenoiseResult) -> LayerSpec:
    return specs.removed(request.source, request.placement, request.cube, result)
