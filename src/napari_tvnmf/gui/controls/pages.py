"""Tabs that share one plot."""

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QSizePolicy, QStackedWidget, QTabBar, QWidget

from napari_tvnmf.gui.controls import parts

_PAGE_HEIGHT = 220
# On a small screen the plot gives way to a long status line, so that the window does not grow.
_LEAST_PLOT_HEIGHT = 60


class Pages(QWidget):
    """The plot sits under the tab bar, and gives its room to the pages that do not need it."""

    changed = Signal()

    def __init__(self, plot: QWidget) -> None:
        super().__init__()
        self._plot = plot
        plot.setMinimumHeight(_LEAST_PLOT_HEIGHT)
        self.pages: list[QWidget] = []
        self._without_plot: list[QWidget] = []
        self._bar, self._stack = QTabBar(), QStackedWidget()
        self._bar.setDrawBase(False)
        self._bar.currentChanged.connect(self._on_tab)
        self._stack.setMinimumHeight(_PAGE_HEIGHT)
        self._stack.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        layout = parts.column(self, self._bar, margin=0)
        layout.addWidget(plot, 9)
        layout.addWidget(self._stack, 11)

    @property
    def current(self) -> QWidget:
        return self.pages[self._bar.currentIndex()]

    def insert(self, index: int, page: QWidget, title: str, *, with_plot: bool = True) -> None:
        self.pages.insert(index, page)
        if not with_plot:
            self._without_plot.append(page)
        self._stack.insertWidget(index, parts.scrolling(page))
        self._bar.insertTab(index, title)

    def open(self, page: QWidget) -> None:
        self._bar.setCurrentIndex(self.pages.index(page))

    def set_title(self, page: QWidget, title: str) -> None:
        self._bar.setTabText(self.pages.index(page), title)

    def _on_tab(self, index: int) -> None:
        self._stack.setCurrentIndex(index)
        self._plot.setVisible(self.current not in self._without_plot)
        self.changed.emit()
