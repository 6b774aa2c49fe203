"""The bar under Run."""

from magicgui.widgets import ProgressBar

_STEPS = 1000
_NEARLY_DONE = 0.99


class RunProgress(ProgressBar):
    """Where it would stand full while work goes on, it moves to and fro instead."""

    def __init__(self) -> None:
        super().__init__(max=_STEPS)
        self.native.setTextVisible(False)
        self.native.setFixedHeight(6)

    def show_fraction(self, fraction: float) -> None:
        finishing = fraction >= _NEARLY_DONE
        self.native.setMaximum(0 if finishing else _STEPS)
        self.native.setValue(0 if finishing else round(max(fraction, 0) * _STEPS))
