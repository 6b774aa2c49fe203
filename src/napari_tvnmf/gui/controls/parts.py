"""Small pieces of layout. Text given to them stays text, whatever markup it looks like."""

import html
from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox, Widget
from qtpy.QtCore import QEvent, QSize, Qt, Signal
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QComboBox,
    QDockWidget,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QHeaderView,
    QLabel,
    QLayout,
    QMenu,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QStackedWidget,
    QTabBar,
    QTableWidget,
    QVBoxLayout,
    QWidget,
)

from napari_tvnmf.gui.tasks import report
from napari_tvnmf.model.errors import InputError

MARKED = "border-left: 3px solid #e69f00; padding-left: 4px;"
PRESSED = "QPushButton:checked { background: #4a62c4; color: white; }"
# napari's dark theme leaves a table's check boxes without a box.
CHECK_BOXES = """
QAbstractItemView::indicator {
    width: 12px; height: 12px; border: 1px solid gray; border-radius: 2px;
}
QAbstractItemView::indicator:checked { image: url("theme_dark:/check.svg"); background: #6882e0; }
"""
_PAGE_HEIGHT = 220
# On a small screen the plot gives way to a long status line, so that the window does not grow.
_LEAST_PLOT_HEIGHT = 60
_FAIR_PLOT_HEIGHT = 110
_NO_LIMIT = 2**24 - 1


def tooltip(text: str) -> str:
    """As markup, because Qt wraps only such tooltips."""
    return f"<p>{html.escape(text)}</p>"


def guarded(action: Callable[[], Any], near: QWidget | None = None) -> Callable[..., None]:
    """`action` as a slot that takes any arguments and reports bad input.

    The message is a notification, and stays in the status line of the dock that `near` is in.
    """

    def slot(*_: Any) -> None:
        try:
            action()
        except (InputError, OSError) as error:
            message = report(error)
            if status := _status_line(near):
                status.say(message)

    return slot


def _status_line(widget: QWidget | None) -> "StatusLine | None":
    while widget is not None and not isinstance(widget, QDockWidget):
        if status := widget if isinstance(widget, StatusLine) else widget.findChild(StatusLine):
            return status
        widget = widget.parentWidget()
    return None


def label(text: str = "", *, wrap: bool = True) -> QLabel:
    widget = QLabel(text)
    widget.setTextFormat(Qt.TextFormat.PlainText)
    if wrap:
        widget.setWordWrap(True)
        # A long name must not widen the dock.
        widget.setMinimumWidth(40)
    return widget


class StatusLine(QLabel):
    """Two lines tall, so that what lies under it stays put, or three. Its tooltip has it all."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setMinimumWidth(40)

    def say(self, text: str) -> None:
        self.setText(text)
        self.setToolTip(tooltip(text))
        self._fit()

    def set_marked(self, marked: bool) -> None:
        self.setStyleSheet(MARKED if marked else "")

    def event(self, event: QEvent) -> bool:
        # napari sets the font only once the widget is in its window.
        if event.type() in (QEvent.Type.Show, QEvent.Type.FontChange, QEvent.Type.Resize):
            self._fit()
        return bool(super().event(event))

    def _fit(self) -> None:
        metrics = self.fontMetrics()
        room = self.contentsRect().adjusted(0, 0, -metrics.horizontalAdvance("x"), 0)
        needed = metrics.boundingRect(room, int(Qt.TextFlag.TextWordWrap), self.text()).height()
        lines = 2 if needed < 2.5 * metrics.lineSpacing() else 3
        self.setFixedHeight(round((lines + 0.4) * metrics.lineSpacing()))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def button(text: str, help: str, action: Callable[[], Any] | None = None) -> QPushButton:
    widget = QPushButton(text)
    widget.setToolTip(tooltip(help))
    if action:
        widget.clicked.connect(guarded(action, widget))
    return widget


class Fold(QPushButton):
    """A button that shows or hides `content`, which starts hidden."""

    def __init__(self, title: str, help: str, content: QWidget) -> None:
        super().__init__()
        self._title, self._content = title, content
        self.setToolTip(tooltip(help))
        self.setCheckable(True)
        self.toggled.connect(self._show)
        self._show(False)

    def _show(self, shown: bool) -> None:
        self._content.setVisible(shown)
        self.setText(f"{self._title} {'▾' if shown else '▸'}")


def menu_button(text: str, help: str, fill: Callable[[QMenu], None]) -> QPushButton:
    """A button whose menu is filled afresh each time it opens."""
    widget = button(f"{text} ▾", help)
    widget.setStyleSheet("QPushButton::menu-indicator { width: 0px; }")
    menu = QMenu(widget)
    menu.setToolTipsVisible(True)

    def refill() -> None:
        menu.clear()
        fill(menu)

    menu.aboutToShow.connect(refill)
    widget.setMenu(menu)
    return widget


def add_action(
    menu: QMenu, text: str, action: Callable[[], Any], help: str = "", *, enabled: bool = True
) -> None:
    item = menu.addAction(text.replace("&", "&&"))
    item.setToolTip(tooltip(help or text))
    item.setEnabled(enabled)
    item.triggered.connect(guarded(action, menu))


def row(*items: QWidget | str, stretch: int | None = None) -> QHBoxLayout:
    layout = QHBoxLayout()
    layout.setSpacing(4)
    for index, item in enumerate(items):
        widget = label(item, wrap=False) if isinstance(item, str) else item
        layout.addWidget(widget, int(index == stretch))
    return layout


def column(parent: QWidget, *items: QWidget | QLayout, margin: int = 4) -> QVBoxLayout:
    layout = QVBoxLayout(parent)
    layout.setContentsMargins(margin, margin, margin, margin)
    layout.setSpacing(4)
    for item in items:
        if isinstance(item, QLayout):
            layout.addLayout(item)
        else:
            layout.addWidget(item)
    return layout


def form(widgets: Sequence[Widget]) -> QFormLayout:
    """Controls beside their labels. magicgui sizes its own labels before napari sets the font."""
    layout = QFormLayout()
    layout.setVerticalSpacing(4)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for widget in widgets:
        if isinstance(widget, CheckBox):
            layout.addRow("", widget.native)
        else:
            layout.addRow(widget.label, widget.native)
            layout.labelForField(widget.native).setToolTip(widget.tooltip)
    return layout


def show_row(layout: QFormLayout, widget: Widget, shown: bool) -> None:
    for part in (widget.native, layout.labelForField(widget.native)):
        part.setVisible(shown)


def scrolling(page: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setWidgetResizable(True)
    area.setWidget(page)
    return area


def swatch(color: str) -> QIcon:
    pixmap = QPixmap(14, 14)
    pixmap.fill(QColor(color))
    icon = QIcon(pixmap)
    icon.addPixmap(pixmap, QIcon.Mode.Selected)
    return icon


class _Table(QTableWidget):
    def sizeHint(self) -> QSize:
        """High enough for all its rows."""
        rows = self.verticalHeader().length() + self.horizontalHeader().sizeHint().height()
        return QSize(200, rows + 2 * self.frameWidth() + 4)


def table(headers: Sequence[str], stretch: int) -> QTableWidget:
    """Compact rows, of which column `stretch` takes the spare width."""
    widget = _Table(0, len(headers))
    widget.setHorizontalHeaderLabels(list(headers))
    widget.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
    widget.setShowGrid(False)
    widget.setStyleSheet(CHECK_BOXES)
    widget.setWordWrap(False)
    widget.setMinimumHeight(60)
    widget.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
    widget.verticalHeader().hide()
    widget.verticalHeader().setMinimumSectionSize(16)
    widget.verticalHeader().setDefaultSectionSize(widget.fontMetrics().height() + 4)
    header = widget.horizontalHeader()
    header.setHighlightSections(False)
    header.setMinimumSectionSize(20)
    header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
    header.setSectionResizeMode(stretch, QHeaderView.ResizeMode.Stretch)
    return widget


def check_state(checked: bool) -> Qt.CheckState:
    return Qt.CheckState.Checked if checked else Qt.CheckState.Unchecked


def narrow(combo: QComboBox) -> QComboBox:
    """Keep a long entry from widening the dock."""
    combo.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    combo.setMinimumContentsLength(1)
    combo.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
    return combo


def combo_box(choices: Any, help: str, **arguments: Any) -> ComboBox:
    widget = ComboBox(choices=choices, tooltip=tooltip(help), **arguments)
    narrow(widget.native)
    return widget


class _PageStack(QStackedWidget):
    """It asks for the height that its page would like, and can do with less."""

    def sizeHint(self) -> QSize:
        if (area := self.currentWidget()) is None:
            return self.minimumSizeHint()
        frames = 2 * (area.frameWidth() + self.frameWidth())
        return QSize(200, max(area.widget().sizeHint().height() + frames, _PAGE_HEIGHT))

    def minimumSizeHint(self) -> QSize:
        return QSize(0, _PAGE_HEIGHT)


class Pages(QWidget):
    """The plot sits under the tab bar, and gives its room to the pages that do not need it."""

    changed = Signal()

    def __init__(self, plot: QWidget) -> None:
        super().__init__()
        self._plot = plot
        plot.setMinimumHeight(_LEAST_PLOT_HEIGHT)
        self.pages: list[QWidget] = []
        self._without_plot: list[QWidget] = []
        self._bar, self._stack = QTabBar(), _PageStack()
        self._bar.setDrawBase(False)
        self._bar.currentChanged.connect(self._on_tab)
        layout = column(self, self._bar, margin=0)
        layout.addWidget(plot, 1)
        layout.addWidget(self._stack)

    @property
    def current(self) -> QWidget:
        return self.pages[self._bar.currentIndex()]

    def insert(self, index: int, page: QWidget, title: str, *, with_plot: bool = True) -> None:
        self.pages.insert(index, page)
        if not with_plot:
            self._without_plot.append(page)
        self._stack.insertWidget(index, scrolling(page))
        page.installEventFilter(self)
        self._bar.insertTab(index, title)

    def open(self, page: QWidget) -> None:
        self._bar.setCurrentIndex(self.pages.index(page))

    def set_title(self, page: QWidget, title: str) -> None:
        self._bar.setTabText(self.pages.index(page), title)

    def _fit(self) -> None:
        """Share out the height again, after a page has changed. The plot keeps a fair part."""
        spare = self.height() - self._bar.height() - _FAIR_PLOT_HEIGHT
        with_plot = bool(self.pages) and self.current not in self._without_plot
        self._stack.setMaximumHeight(max(spare, _PAGE_HEIGHT) if with_plot else _NO_LIMIT)
        self.layout().setStretchFactor(self._stack, int(not with_plot))
        self._stack.updateGeometry()

    def eventFilter(self, page: QWidget, event: QEvent) -> bool:
        if event.type() == QEvent.Type.LayoutRequest:
            self._fit()
        return False

    def resizeEvent(self, event: QEvent) -> None:
        self._fit()
        super().resizeEvent(event)

    def _on_tab(self, index: int) -> None:
        self._stack.setCurrentIndex(index)
        self._plot.setVisible(self.current not in self._without_plot)
        self._fit()
        self.changed.emit()
