"""How the window behaves during a run: its longest stall, the time to cancel, and the preview.

    python benchmarks/responsiveness.py        (without a screen, under xvfb-run -a)

A stall is the time between two ticks of a 2 ms timer on the main thread. For scale, the same is
measured while napari adds and draws one plain image by itself, which no plugin can avoid.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import napari
import numpy as np
import scenes
from qtpy.QtCore import QEventLoop, Qt, QTimer

from napari_tvnmf import Cube
from napari_tvnmf.gui.controls.docking import open_widget
from napari_tvnmf.gui.layers.specs import opened_cube
from napari_tvnmf.samples import shapes_scene

CANCEL_AT = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8)
STRENGTHS = (0.5, 1.5, 2.0, 3.0, 0.8)


def watch(action: Callable[[], Any], done: Callable[[], bool]) -> tuple[float, float]:
    """Do `action` in the event loop. The seconds until `done`, and the longest stall in them."""
    loop, timer, ticks = QEventLoop(), QTimer(), []

    def tick() -> None:
        ticks.append(time.perf_counter())
        if len(ticks) == 1:
            action()
        elif done():
            loop.quit()

    timer.setTimerType(Qt.TimerType.PreciseTimer)
    timer.timeout.connect(tick)
    timer.start(2)
    loop.exec()
    timer.stop()
    return ticks[-1] - ticks[0], float(np.diff(ticks).max())


def pause(seconds: float, action: Callable[[], Any] = lambda: None) -> float:
    end = time.perf_counter() + seconds
    return watch(action, lambda: time.perf_counter() > end)[1]


def until_idle(widget: Any, action: Callable[[], Any]) -> tuple[float, float]:
    return watch(action, lambda: not widget.docking.busy)


def until_shown(widget: Any, action: Callable[[], Any]) -> tuple[float, float]:
    """Until the main task has ended, whatever the preview or the plot is still doing."""
    return watch(action, lambda: not widget.task.busy)


def open_scene(viewer: napari.Viewer, size: int, bands: int) -> None:
    viewer.layers.clear()
    data, arguments, _ = opened_cube(shapes_scene(size, bands).cube)
    viewer.add_image(data, **arguments)
    pause(1)


def report_runs(name: str, widget: Any) -> None:
    press_run = widget.run_button.native.click
    for run in ("first run", "second run"):
        seconds, stall = until_shown(widget, press_run)
        assert widget.output.result is not None, widget.status.text()
        print(f"{name}, {run}: {seconds:.1f} s, longest stall {stall:.3f} s (target 0.1)")
    delays = []
    for fraction in CANCEL_AT:
        pause(fraction * seconds, press_run)
        if widget.task.busy:
            delays.append(until_shown(widget, widget.cancel_button.native.click)[0])
    print(
        f"{name}, cancel at {len(delays)} points: median {statistics.median(delays):.3f} s, "
        f"longest {max(delays):.3f} s (target 0.5)"
    )


def report_preview(name: str, widget: Any) -> None:
    until_idle(widget, widget.run_button.native.click)
    first, *later = (
        until_idle(widget, lambda value=value: setattr(widget.strength, "value", value))[0]
        for value in (1.2, *STRENGTHS)
    )
    assert "Preview" in widget.viewer.layers
    print(f"{name}, preview: first {first:.2f} s, then {statistics.median(later):.2f} s (aim 0.3)")
    widget.preview.stop()


def report_reruns(widget: Any) -> None:
    """From pressing Run to the last layer drawn. The user has looked at the result in between."""
    run, output = widget.run_button.native.click, widget.output
    widget.n_endmembers.value = 5

    def seconds_to(action: Callable[[], Any]) -> float:
        until_idle(widget, lambda: None)
        return until_shown(widget, action)[0]

    changes = {
        "more smoothing": lambda: widget.update(strength=2),
        "less smoothing": lambda: widget.update(strength=0.5),
        "separation": lambda: widget.update(separation=0.8),
        "one more material": lambda: widget.update(n_endmembers=6),
        "a lock": lambda: output.edit(output.materials[0].slot, locked=True),
    }
    first = seconds_to(run)
    print(f"Unmix, first run: {first:.2f} s")
    for name, change in changes.items():
        change()
        print(f"Unmix, rerun for {name}: {seconds_to(run) / first:.2f} of that (target 1/3)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=512, help="the side of the image")
    parser.add_argument("--bands", type=int, default=200)
    options = parser.parse_args()

    viewer = napari.Viewer()
    viewer.window.resize(1366, 740)
    widgets = {name: open_widget(viewer, name) for name in ("Denoise", "Unmix")}
    print(f"{options.size}×{options.size}×{options.bands}")
    open_scene(viewer, options.size, options.bands)
    picture = np.random.default_rng(0).random((options.size, options.size), np.float32)
    print(f"napari adding one image: stall {pause(1, lambda: viewer.add_image(picture)):.3f} s")
    viewer.layers.pop()
    for name, widget in widgets.items():
        open_widget(viewer, name)
        pause(0.5)
        report_runs(name, widget)

    print(f"128×128×{options.bands}")
    open_scene(viewer, 128, options.bands)
    for name, widget in widgets.items():
        open_widget(viewer, name)
        report_preview(name, widget)

    print("The five dyes, 256×256")
    viewer.layers.clear()
    data, arguments, _ = opened_cube(Cube(scenes.dyes().cube))
    viewer.add_image(data, **arguments)
    pause(1)
    report_reruns(widgets["Unmix"])
    viewer.close()


if __name__ == "__main__":
    main()
