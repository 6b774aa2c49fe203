"""Other readings: a result's alternatives, as a strip of small composites to click on."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qtpy.QtCore import QEvent, Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QPushButton, QSizePolicy, QWidget

from napari_tvnmf.analysis.unmixing.cache import UnmixCache
from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.gui.tasks import Work
from napari_tvnmf.gui.unmix.materials import Found, UnmixRun, successors
from napari_tvnmf.gui.unmix.runs import UnmixRuns
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation import display
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.model.steps import Steps

_MOST = 4
_PICTURE_WIDTH, _PICTURE_HEIGHT = 72, 38
_SMALL_TEXT = "QLabel { font-size: 7.5pt; background: transparent; padding: 0px; }"
_READING_OPTIONS = ("n_endmembers", "background", "brightness", "separation")


class _Thumbnail(NamedTuple):
    place: int
    pixels: Array


class _Card(QPushButton):
    def __init__(self) -> None:
        super().__init__()
        self.picture, self.caption = QLabel(), parts.label()
        self.picture.setFixedHeight(_PICTURE_HEIGHT)
        self.caption.setFixedHeight(25)
        for part in (self.picture, self.caption):
            part.setAlignment(Qt.AlignmentFlag.AlignCenter)
            part.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        parts.column(self, self.picture, self.caption, margin=2).setSpacing(0)
        self.setFixedHeight(_PICTURE_HEIGHT + 29)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def show_reading(self, caption: str, pixels: Array | None) -> None:
        # Only two lines fit, and a reading "with" other spectra is otherwise the present one.
        self.caption.setText(caption.rpartition(", with ")[2])
        self.setAccessibleName(caption)
        self.setToolTip(parts.tooltip(f"Show the scene as {caption}. Undo comes back."))
        if pixels is None:
            self.picture.setText("…")
            return
        height, width = pixels.shape[:2]
        data = pixels.tobytes()
        image = QImage(data, width, height, 3 * width, QImage.Format.Format_RGB888)
        # A long, thin image is stretched, or nothing of it would show.
        is_thin = not 1 / 3 < width / height < 3
        modes = Qt.AspectRatioMode
        mode = modes.IgnoreAspectRatio if is_thin else modes.KeepAspectRatio
        smooth = Qt.TransformationMode.SmoothTransformation
        self.picture.setPixmap(
            QPixmap.fromImage(image.scaled(_PICTURE_WIDTH, _PICTURE_HEIGHT, mode, smooth))
        )


class ReadingsStrip(QWidget):
    """The pictures are worked out only while the strip is in sight and nothing else runs."""

    def __init__(self, widget: RunWidget[UnmixRuns]) -> None:
        super().__init__()
        self._widget, self._task = widget, widget.docking.task(quiet=True)
        self._pictures: WeakKeyDictionary[UnmixRun, dict[int, Array]] = WeakKeyDictionary()
        self._asked_for: dict[int, Array] | None = None
        self.cards = [_Card() for _ in range(_MOST)]
        for index, card in enumerate(self.cards):
            card.clicked.connect(parts.guarded(partial(self._choose, index), card))
        self.setStyleSheet(_SMALL_TEXT)
        title = parts.label("Other readings of this scene. Click one to see it.")
        parts.column(self, title, parts.row(*self.cards), margin=0).setSpacing(1)

    def refresh(self) -> None:
        run, busy = self._widget.output.current, self._widget.task.busy
        captions = _captions(run)
        self.setVisible(bool(captions))
        pictures = self._pictures.setdefault(run, {}) if run else {}
        for index, card in enumerate(self.cards):
            card.setVisible(index < len(captions))
            if index < len(captions):
                card.show_reading(captions[index], pictures.get(index))
        if busy or not captions:
            self._task.cancel()
            self._asked_for = None
        elif run and self.isVisible() and pictures is not self._asked_for:
            self._asked_for = pictures
            missing = [index for index in range(len(captions)) if index not in pictures]
            work = _thumbnails(self._widget.output, run, missing)
            self._task.start(work, lambda _: None, on_partial=partial(self._take, pictures))

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        self.refresh()

    def _take(self, pictures: dict[int, Array], thumbnail: _Thumbnail) -> None:
        pictures[thumbnail.place] = thumbnail.pixels
        self.refresh()

    def _choose(self, index: int) -> None:
        widget, run = self._widget, self._widget.output.current
        assert run is not None
        with widget.preview.paused():
            for name, value in _options(run, index).items():
                widget.controls.write(name, value)
        widget.output.take_reading()
        widget.run()


def _captions(run: UnmixRun | None) -> Sequence[str]:
    if run is None or run.request is None or not run.original.alternatives:
        return ()
    return list(run.original.details.get("alternatives", ()))[:_MOST]


def _options(run: UnmixRun, index: int) -> dict[str, Any]:
    keywords = run.original.alternatives[index]
    return {name: keywords.get(name, getattr(UnmixSettings, name)) for name in _READING_OPTIONS}


def _thumbnails(output: UnmixRuns, run: UnmixRun, places: Sequence[int]) -> Work:
    from napari_tvnmf.analysis.glimpse import glimpse_steps

    if (request := run.request) is None:
        return

    def glimpse(place: int, cache: UnmixCache) -> Steps[tuple[Array, Array]]:
        settings = replace(request.settings, **_options(run, place))
        good, mask, known = run.original.good_bands, request.mask(), request.known
        return glimpse_steps(request.cube, settings, good, mask=mask, known=known, cache=cache)

    for place in places:
        endmembers, maps = yield from output.with_cache(request, partial(glimpse, place))
        # In the colours that a click would give.
        colors = [material.color for material in successors(run.parts, Found(endmembers))]
        picture = np.nan_to_num(display.blend(maps, colors, display.map_limits(maps)))
        yield _Thumbnail(place, (255 * picture.clip(0, 1)).astype(np.uint8))
