"""The Denoise widget."""

from napari.viewer import Viewer

from napari_tvnmf.gui.denoise.runs import DenoiseRuns
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.gui.run.widget import RunWidget


class Denoise(RunWidget[DenoiseRuns]):
    """Adds a denoised copy of a cube."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, DenoiseRuns)
        self.tabs.insert(0, self.quality_tab, "Quality")
        self.tabs.open(self.quality_tab)
        self._on_source()

    def _curves(self) -> list[Curve]:
        result = self.output.result
        noise = [Curve("noise", "Noise (σ)", result.noise, "#e69f00", "thin")] if result else []
        return super()._curves() + noise
