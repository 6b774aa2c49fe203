"""The Quality tab: the warnings, figures, curves and extra layers by which to judge a result."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from qtpy.QtWidgets import QCheckBox, QGridLayout, QWidget

from napari_tvnmf.gui.controls import parts
from napari_tvnmf.gui.plots.themed import SeriesPlot
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.repairs import repair_sentence
from napari_tvnmf.model.results import DenoiseResult, UnmixResult

if TYPE_CHECKING:
    from napari_tvnmf.gui.run.widget import RunWidget

_HINT = "Press Run, then judge the result here."
_STEP_HELP = (
    "How much worse the fit was at each step than at the last. "
    "A run that has converged ends on a level line."
)
_COUNT_HELP = (
    "How much signal each further material has to explain, in units of the noise. "
    "The dashed line is the suggested number of materials."
)
_LEAST_COMPONENTS = 12
_LEAST_ITERATIONS_PLOTTED = 3


class QualityTab(QWidget):
    def __init__(self, widget: "RunWidget") -> None:
        super().__init__()
        self._widget = widget
        views = widget.kind.views
        self._tasks = {role: widget.docking.task() for role in views}
        self._history: Array = np.empty(0)
        self.warnings, self.summary = parts.label(), parts.label()
        self.warnings.setStyleSheet(parts.MARKED)
        self.boxes = {role: QCheckBox(view.label) for role, view in views.items()}
        boxes = QGridLayout()
        for index, (role, box) in enumerate(self.boxes.items()):
            box.setToolTip(parts.tooltip(views[role].help))
            box.clicked.connect(parts.guarded(partial(self._toggle, role), box))
            boxes.addWidget(box, *divmod(index, 3))
        self.convergence = SeriesPlot(widget.docking, "Steps of the solver", "% to go", _STEP_HELP)
        self.components = SeriesPlot(widget.docking, "Number of materials", "× noise", _COUNT_HELP)
        # There may be any amount of text, and it must not push the rest out of sight.
        text = QWidget()
        parts.column(text, self.warnings, self.summary, margin=0).addStretch()
        layout = parts.column(self, boxes)
        self.fold = parts.Fold("The solver's progress", _STEP_HELP, self.convergence)
        layout.addWidget(parts.scrolling(text), 3)
        layout.addWidget(self.components, 2)
        layout.addWidget(self.fold)
        layout.addWidget(self.convergence, 2)

    def refresh(self) -> None:
        output, idle = self._widget.output, not self._widget.task.busy
        result, run = output.result, output.current
        self.warnings.setText("\n".join(result.warnings) if result else "")
        self.warnings.setVisible(bool(self.warnings.text()))
        self.summary.setText(_summary(result) if result else _HINT)
        for role, box in self.boxes.items():
            box.setEnabled(bool(run and output.views[role].exists(run)) and idle)
            box.setChecked(output.layers.get(role) is not None or self._tasks[role].busy)
        has_course = bool(result and _has_course(result))
        self.fold.setVisible(has_course)
        self.convergence.setVisible(has_course and self.fold.isChecked())
        self.components.setVisible(isinstance(result, UnmixResult))
        if result and result.objective_history is not self._history:
            self._history = result.objective_history
            if _has_course(result):
                excess = 100 * (self._history / self._history[-1] - 1)
                self.convergence.show_values(excess, 0, result.iterations)
            if isinstance(result, UnmixResult):
                # A background makes up one component, and is no material.
                curve = result.count_curve[int(result.background is not None) :]
                curve = curve[: max(2 * result.suggested_count, _LEAST_COMPONENTS)]
                self.components.show_values(curve, 1, len(curve), result.suggested_count)

    def _toggle(self, role: str) -> None:
        output = self._widget.output
        if self.boxes[role].isChecked():
            self._tasks[role].start(*self._widget.view_work(role))
            self._widget.say(f"Untick {self.boxes[role].text()} to see the result under it again.")
        else:
            self._tasks[role].cancel()
            output.layers.remove(role)
            self._widget.say_state()


def _has_course(result: UnmixResult | DenoiseResult) -> bool:
    """Whether the solver went on for long enough to draw a curve."""
    history = result.objective_history
    long_enough = result.iterations >= _LEAST_ITERATIONS_PLOTTED and len(history) > 1
    return bool(long_enough and history[-1] > 0 and np.ptp(history) > 0)


def _summary(result: UnmixResult | DenoiseResult) -> str:
    sentences = []
    if isinstance(result, UnmixResult):
        sentences.append(f"{100 * result.variance_explained:.2f} % of the variance is explained.")
        sentences.append(f"The data suggest {parts.counted(result.suggested_count, 'material')}.")
    sentences += filter(None, [repair_sentence(result.details.get("repaired"))])
    sentences += result.details.get("choices", ())
    if result.converged and result.iterations == 1:
        sentences.append("Converged at once: there was little to smooth.")
    elif result.iterations:
        outcome = "Converged" if result.converged else "Not converged"
        sentences.append(f"{outcome} after {parts.counted(result.iterations, 'iteration')}.")
    if not isinstance(result, UnmixResult) and result.duality_gap is not None:
        percent = max(100 * result.duality_gap, 0.001)
        sentences.append(f"The fit is within {percent:.2g} % of the best possible.")
    return "\n".join(sentences)
