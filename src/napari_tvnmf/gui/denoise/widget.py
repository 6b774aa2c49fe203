"""The Denoise widget."""

from typing import Any

from napari.viewer import Viewer

from napari_tvnmf.gui.denoise.runs import Denoising
from napari_tvnmf.gui.plots.curves import Curve
from napari_tvnmf.gui.run.widget import Runner
from napari_tvnmf.model.presentation.repairs import repair_sentence
from napari_tvnmf.model.settings.options import DenoiseSettings


class Denoise(Runner):
    """Adds a denoised copy of a cube."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, DenoiseSettings, Denoising)
        self.tabs.insert(0, self.quality_tab, "Quality")
        self.tabs.open(self.quality_tab)
        self._on_source()

    def _curves(self) -> list[Curve]:
        result = self.output.result
        noise = [Curve("noise", "Noise (σ)", result.noise, "#e69f00", "thin")] if result else []
        return super()._curves() + noise

    def _describe(self, result: Any) -> str:
        repaired = result.details.get("repaired") or {}
        if any(repaired.values()):
            return f"Denoised. {repair_sentence(repaired)}"
        return "Denoised. The orange line is the noise that was found."
