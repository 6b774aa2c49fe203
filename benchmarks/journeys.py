"""How many actions in the Unmix widget lead from Run to a right result, on each real scene.

Each scene is given its kind of data, and one place for each material that a result lacks. The
actions are tried in turn through the real buttons, and taken back with Undo, as by a user who
knows a right result on sight. Screenshots go to `output/journeys`.

Without a screen, put `xvfb-run -a -s "-screen 0 1366x768x24"` in front.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

os.environ["NAPARI_CONFIG"] = ""

import napari
import numpy as np
from harness import data_path, named_parts, output_path, print_table
from napari.qt import QtViewer
from qtpy.QtCore import QEventLoop, QPoint, QSettings, Qt, QTimer
from qtpy.QtTest import QTest
from scipy import ndimage

from napari_tvnmf.analysis.spectra.matching import spectral_angles
from napari_tvnmf.gui.controls.docking import open_widget
from napari_tvnmf.gui.layers import specs

MOST_ACTIONS = 2
Scene = dict[str, Any]


def place_of(scene: Scene, reference: int) -> tuple[int, ...]:
    """Where a user would point: deep inside its mask, or where it is strongest or purest."""
    image = scene["maps"][..., reference] if "maps" in scene else np.array(np.nan)
    if image.dtype == bool:
        height = ndimage.distance_transform_edt(np.pad(image, 1))[1:-1, 1:-1]
    elif np.isfinite(image).all():
        height = ndimage.uniform_filter(image, 3)
    else:
        data = ndimage.uniform_filter(scene["cube"].data.astype(float), (3, 3, 1))
        angles = spectral_angles(data.reshape(-1, data.shape[-1]), scene["spectra"][[reference]])
        height = -np.nan_to_num(angles, nan=np.pi).reshape(data.shape[:-1])
    return tuple(map(int, np.unravel_index(height.argmax(), height.shape)))


class Traveller:
    def __init__(self, corpus: Any) -> None:
        self.corpus, self.viewer = corpus, napari.Viewer()
        self.viewer.window.resize(1366, 740)
        self.unmix = open_widget(self.viewer, "Unmix")
        self.scene: Scene = {}

    def journey(self, name: str) -> list[str] | None:
        """The shortest list of actions after Run, or None if there is none."""
        self.viewer.layers.clear()
        self.scene = self.corpus.load(name)
        self.scene["cube"].name = name
        self.viewer.add_layer(specs.opened_cube(self.scene["cube"]).layer())
        self.unmix.modality.value = self.scene["modality"]
        self.do(self.unmix.run_button.native.click)
        found = (self.search(depth) for depth in range(MOST_ACTIONS + 1))
        actions = next((actions for actions in found if actions is not None), None)
        self.wait(lambda: self.unmix.docking.busy)
        folder = output_path("journeys")
        folder.mkdir(exist_ok=True)
        self.unmix.native.window().grab().save(str(folder / f"{name}.png"))
        return actions

    def search(self, depth: int) -> list[str] | None:
        if depth == 0:
            return (
                [] if self.corpus.judge(self.scene, self.unmix.output.result) == "right" else None
            )
        for label, action in list(self.actions()):
            before = self.unmix.output.current
            self.do(action)
            if self.unmix.output.current is not before:
                if (rest := self.search(depth - 1)) is not None:
                    return [label, *rest]
                self.do(self.unmix.footer.undo_button.click)
        return None

    def actions(self) -> Iterator[tuple[str, Callable[[], None]]]:
        tab, result = self.unmix.materials_tab, self.unmix.output.result
        for card in tab.readings.cards:
            if card.isVisible():
                yield f"“{card.caption.text()}”", card.click
        if tab.more_button.isEnabled():
            for reference in self.corpus.lost(self.scene, result):
                yield (
                    f"Missing here ({self.scene['names'][reference]})",
                    partial(self.mark, reference),
                )
        for button in (tab.advice.button, tab.fewer_button, tab.more_button):
            if button.isVisible() and button.isEnabled() and not button.text().endswith("…"):
                yield button.text(), button.click

    def mark(self, reference: int) -> None:
        self.do(self.unmix.materials_tab.marker.button.click)
        canvas = self.unmix.native.window().findChild(QtViewer).canvas.native
        camera = self.viewer.scene.camera
        down, right = (np.array(place_of(self.scene, reference)) - camera.center[-2:]) * camera.zoom
        point = QPoint(round(canvas.width() / 2 + right), round(canvas.height() / 2 + down))
        QTest.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=point)

    def do(self, action: Callable[[], None]) -> None:
        action()
        self.wait(lambda: self.unmix.task.busy)

    def wait(self, is_busy: Callable[[], bool]) -> None:
        while True:
            was_busy, loop = is_busy(), QEventLoop()
            QTimer.singleShot(60, loop.quit)
            loop.exec()
            if not (was_busy or is_busy()):
                return


def main() -> None:
    scenes = sorted(path.stem for path in data_path("corpus").glob("*.npz"))
    names = named_parts(scenes, __doc__)
    sys.path.append(str(data_path("..", "tools")))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, folder)
        traveller = Traveller(import_module("corpus"))
        for name in names:
            actions = traveller.journey(name)
            rows.append(
                (name, "not reached" if actions is None else ", then ".join(actions) or "none")
            )
            print(*rows[-1], sep=": ", file=sys.stderr)
        traveller.viewer.close()
    right = sum(actions != "not reached" for _, actions in rows)
    print_table(
        f"Right within {MOST_ACTIONS} actions: {right} of {len(rows)}",
        ("Scene", "Actions after Run"),
        rows,
    )


if __name__ == "__main__":
    main()
