"""Controls for the settings, built from their declarations."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from magicgui.widgets import CheckBox, Container, FloatSlider, FloatSpinBox, LineEdit, Widget
from psygnal import Signal
from qtpy.QtWidgets import QSlider

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number
from napari_tvnmf.model.settings.declaration import Declared
from napari_tvnmf.model.settings.options import Option, Settings

_LARGEST_INTEGER = 2**31 - 1
_FIRST = ("background", "maps", "brightness", "repair", "noise", "method", "weights", "isotropic")
_SLIDER_MAXIMUM = 5.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_RANGE = re.compile(rf"\s*({_NUMBER})\s*(?:(?:to|-|–|:)\s*({_NUMBER})\s*)?", re.I)


class _Control(NamedTuple):
    widget: Widget
    read: Callable[[], Any]
    write: Callable[[Any], None]


class OptionControls:
    """One control per option, bar the spectral axis, whose choices depend on the layer."""

    changed = Signal()

    def __init__(self, kind: type[Declared], without: Sequence[str] = ("spectral_axis",)) -> None:
        self.kind = kind
        self._options = {name: item for name, item in kind.options().items() if name not in without}
        self.names = list(self._options)
        self._controls = {name: _control(option) for name, option in self._options.items()}
        for name, option in self._options.items():
            widget = self[name]
            widget.name, widget.label = name, option.label
            widget.tooltip = parts.tooltip(option.help)
            self.write(name, option.default)
            widget.changed.connect(self._announce)

    def _announce(self) -> None:
        self.changed.emit()

    def __iter__(self) -> Iterator[Widget]:
        return (control.widget for control in self._controls.values())

    def __getitem__(self, name: str) -> Any:
        return self._controls[name].widget

    def everyday(self) -> list[Widget]:
        names = [name for name, option in self._options.items() if not option.advanced]
        return [self[name] for name in sorted(names, key=lambda name: name != "modality")]

    def sliders(self) -> list[Any]:
        """The controls that have a live preview."""
        return [widget for widget in self if isinstance(widget, FloatSlider | AutoSlider)]

    def advanced(self) -> list[Widget]:
        """The rest, bar the excluded bands, which sit beside the other ways to choose the data."""
        names = [name for name, option in self._options.items() if option.advanced]
        names.remove("exclude_bands")
        names.sort(key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))
        return [self[name] for name in names]

    def read(self, name: str) -> Any:
        option = self._options[name]
        return option.checked(option.label, self._controls[name].read())

    def write(self, name: str, value: Any) -> None:
        self._controls[name].write(value)

    def settings(self) -> Any:
        return self.kind(**{name: self.read(name) for name in self._options})

    def show(self, settings: Settings) -> None:
        for name in self._options:
            self.write(name, getattr(settings, name))


def number_or_text(text: str) -> float | str | None:
    """None for an empty box. Other text comes back as it is, for the option's check to quote."""
    return text.strip() or None if (number := parse_number(text)) is None else number


def _control(option: Option) -> _Control:
    match option.kind:
        case "integer":
            return _integer(option)
        case "number":
            if option.advanced:
                return _number_box(option)
            return _plain(AutoSlider(option)) if option.default is None else _slider(option)
        case "flag":
            return _plain(CheckBox(text=option.label))
        case "choice":
            box = parts.combo_box(option.choices, option.help, nullable=option.default is None)
            box.null_string = "(none)"
            box.reset_choices()
            return _plain(box)
        case "range":
            return _range(option)
        case "weights":
            return _weights(option)
        case _:
            return _ranges(option)


class AutoSlider(Container):
    """A slider whose value is None while its box is ticked. Moving it unticks the box."""

    def __init__(self, option: Option) -> None:
        self.slider = FloatSlider(min=option.minimum, max=option.maximum, step=0.05, readout=False)
        self.auto = CheckBox(value=True, text="auto")
        super().__init__(widgets=[self.slider, self.auto], layout="horizontal", labels=False)
        self.margins = (0, 0, 0, 0)
        self.slider.changed.connect(self._take_over, priority=1)

    @property
    def value(self) -> float | None:
        return None if self.auto.value else round(self.slider.value, 4)

    @value.setter
    def value(self, value: float | None) -> None:
        if value is not None:
            self.slider.value = value
        self.auto.value = value is None

    def show_chosen(self, value: float | None) -> None:
        """Put the handle where the automatic choice fell."""
        if self.auto.value and value is not None:
            with self.slider.changed.blocked():
                self.slider.value = value

    def _take_over(self) -> None:
        self.auto.value = False


def _plain(widget: Any) -> _Control:
    return _Control(widget, lambda: widget.value, lambda value: setattr(widget, "value", value))


def _integer(option: Option) -> _Control:
    lowest = int(option.minimum) - (option.default is None)
    # magicgui's whole-number box cannot show a word.
    box = FloatSpinBox(min=lowest, max=int(min(option.maximum, _LARGEST_INTEGER)), step=1)
    box.native.setDecimals(0)
    if option.default is None:
        box.native.setSpecialValueText("auto")
    return _Control(
        box,
        lambda: None if box.value < option.minimum else int(box.value),
        lambda value: setattr(box, "value", lowest if value is None else min(value, box.max)),
    )


def _slider(option: Option) -> _Control:
    slider = FloatSlider(min=option.minimum, max=_SLIDER_MAXIMUM, step=0.05)
    groove = slider.native.findChild(QSlider)
    groove.setPageStep(5 * groove.singleStep())

    def write(value: float) -> None:
        if value > slider.max:
            slider.max = value
        slider.value = value

    return _Control(slider, lambda: round(slider.value, 4), write)


def _number_box(option: Option, placeholder: str = "auto") -> _Control:
    box = LineEdit()
    box.native.setPlaceholderText(placeholder if option.default is None else f"{option.default:g}")
    return _Control(
        box,
        lambda: number_or_text(box.value) if box.value.strip() else option.default,
        lambda value: setattr(box, "value", "" if value is None else f"{value:.15g}"),
    )


def _weights(option: Option) -> _Control:
    boxes = [_number_box(option, f"{name}: auto") for name in ("λs", "λt")]
    pair = Container(widgets=[box.widget for box in boxes], layout="horizontal", labels=False)
    pair.margins = (0, 0, 0, 0)

    def read() -> tuple[Any, ...] | None:
        values = [box.read() for box in boxes]
        return None if values == [None, None] else tuple(value or 0.0 for value in values)

    def write(weights: tuple[float, float] | None) -> None:
        for box, value in zip(boxes, weights or (None, None), strict=True):
            box.write(value)

    return _Control(pair, read, write)


def _range(option: Option) -> _Control:
    several = _ranges(option)

    def read() -> tuple[float, float] | None:
        first, *others = several.read() or [None]
        if others:
            raise InputError(f"{option.label} takes one range. Remove the others.")
        return first

    return _Control(several.widget, read, lambda pair: several.write([pair] if pair else []))


def _ranges(option: Option) -> _Control:
    box = LineEdit()
    box.native.setPlaceholderText("such as 1340 to 1450; 1800 to 1950")

    def read() -> list[tuple[float, float]]:
        # A comma between digits is a decimal one, unless it plainly parts two ranges.
        pieces = re.split(r";|,\s|,$", box.value.strip())
        if not all(_RANGE.fullmatch(piece.replace(",", ".")) for piece in pieces if piece.strip()):
            pieces = re.split(r"[;,]", box.value)
        matches = [_RANGE.fullmatch(piece.replace(",", ".")) for piece in pieces if piece.strip()]
        if not all(matches):
            raise InputError(
                f"{option.label}: cannot read {box.value!r}. "
                "Write ranges such as 1340 to 1450; 1800 to 1950."
            )
        return [(float(found[1]), float(found[2] or found[1])) for found in matches if found]

    def write(ranges: tuple[tuple[float, float], ...]) -> None:
        box.value = "; ".join(f"{low:.15g} to {high:.15g}" for low, high in ranges)

    return _Control(box, read, write)
