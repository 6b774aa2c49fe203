"""A layer's denoising: the run, its layers and its preview."""

from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar, NamedTuple

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import Product
from napari_tvnmf.gui.results.cube_runs import Output, Previewed, Previewer
from napari_tvnmf.gui.results.history import Run
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.results.views import DENOISE_VIEWS
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import Progress, Steps


class _Denoised(NamedTuple):
    run: Run
    views: dict[str, LayerSpec]


class Denoising(Output):
    settings_kind = DenoiseSettings
    views: ClassVar = DENOISE_VIEWS

    def run(self, request: Request) -> Steps[_Denoised]:
        yield Progress("Starting", 0)
        from napari_tvnmf.analysis.denoising.pipeline import denoise_steps

        cube = request.cube
        result = yield from denoise_steps(cube, request.settings, mask=request.mask())
        place = request.source, request.placement, cube, result.data
        if request.source.channels:
            layers = specs.like_channels(*place, "denoised")
        else:
            layers = [specs.like_source(*place, f"{cube.name} denoised")]
        run = Run(Product(result), request, layers=layers)
        return _Denoised(run, (yield from self.views_of(run, self.open_views())))

    def show(self, outcome: _Denoised) -> Iterator[None]:
        self.history.add(outcome.run)
        yield from self.show_run(*outcome)

    def _draw(self, run: Run) -> Iterator[None]:
        # A result that was opened from a file is in a layer of the user's, under ours.
        for role in self.layers.roles():
            if not run.layers and role not in self.views:
                self.layers.remove(role)
        for index, spec in enumerate(run.layers):
            channel = index if len(run.layers) > 1 else None
            self.layers.put(("denoised", index), spec.tagged("denoised", run.product, channel))
            self.layers.bring_forward(("denoised", index))
            yield

    def previewer(self, request: Request) -> Previewer:
        @cache
        def engine() -> Any:
            from napari_tvnmf.analysis.preview import Preview

            return Preview(request.cube, request.settings, mask=request.mask())

        def preview(window: tuple[slice, ...], settings: DenoiseSettings) -> Steps[Previewed]:
            data = yield from engine().steps(window, settings.strength)
            source, placement = request.source, request.placement.cropped(window)
            if source.channels:
                return Previewed(specs.composite(source, placement, data, "Preview"))
            return Previewed(specs.like_source(source, placement, request.cube, data, "Preview"))

        return preview
