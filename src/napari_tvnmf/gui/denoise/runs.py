"""A layer's denoising: the run, its layers and its preview."""

from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar

from napari.layers import Layer

from napari_tvnmf.analysis.spectra.regions import sample_pixels
from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.layers.tags import TAG_KEY
from napari_tvnmf.gui.results.cube_runs import FAULT_VIEW, CubeRuns, Previewed, Previewer, Run, View
from napari_tvnmf.gui.results.request import Request
from napari_tvnmf.gui.results.viewer_state import ViewerState
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.model.presentation.display import contrast_limits
from napari_tvnmf.model.presentation.repairs import repair_sentence
from napari_tvnmf.model.results import DenoiseResult
from napari_tvnmf.model.settings.options import DenoiseSettings
from napari_tvnmf.model.steps import Progress, Steps


def _removed(run: Run[DenoiseResult, LayerSpec], placement: Placement) -> LayerSpec:
    """What denoising took away, with zero as mid-grey."""
    assert run.request is not None
    source, cube = run.request.source, run.request.cube
    difference = cube.data - run.original.data
    largest = max(map(abs, contrast_limits(sample_pixels(difference))))
    look = {"rgb": source.layer.rgb, "contrast_limits": (-largest, largest)}
    look["name"] = f"{cube.name} removed"
    return specs.cube_layer(source, placement, cube, difference, look)


class DenoiseRuns(CubeRuns[DenoiseResult, LayerSpec]):
    settings_kind = DenoiseSettings
    views: ClassVar = {
        "removed": View(
            "What was removed",
            "The cube minus the denoised cube. It should look like noise: any shape that you can "
            "make out has been smoothed away.",
            _removed,
            exists=lambda run: run.request is not None,
        ),
        "faults": FAULT_VIEW,
    }

    @classmethod
    def restore(cls, shared: ViewerState, layer: Layer) -> None:
        """Take up the saved result that the reader has opened as `layer`."""
        runs = shared.track(cls(shared.viewer, None))
        runs.remember(Run(layer.metadata[TAG_KEY].result, from_file=True))

    def run(self, request: Request) -> Work:
        yield Progress("Starting", 0)
        from napari_tvnmf.analysis.denoising.pipeline import denoise_steps

        cube = request.cube
        result = yield from denoise_steps(cube, request.settings, mask=request.mask())
        place = request.source, request.placement, cube, result.data
        if request.source.channels:
            layers = specs.like_channels(*place, "denoised")
        else:
            layers = [specs.like_source(*place, f"{cube.name} denoised")]
        run = Run(result, request, layers)
        return run, (yield from self.views_of(run, self.open_views()))

    def show(self, outcome: tuple[Run, dict[str, LayerSpec]]) -> Iterator[None]:
        self.remember(outcome[0])
        yield from self.show_run(*outcome)

    def summary(self, result: DenoiseResult) -> str:
        repaired = result.details.get("repaired") or {}
        if any(repaired.values()):
            return f"Denoised. {repair_sentence(repaired)}"
        return "Denoised. The orange line is the noise that was found."

    def _draw(self) -> Iterator[None]:
        run = self.current
        assert run is not None
        # A result that was opened from a file is in a layer of the user's, under ours.
        for role in self.layers.roles():
            if not run.parts and role not in self.views:
                self.layers.remove(role)
        for index, spec in enumerate(run.parts):
            channel = index if len(run.parts) > 1 else None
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
