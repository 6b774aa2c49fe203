"""Work off the main thread, with progress, Cancel, and errors as plain notifications."""

import html
import inspect
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from napari.qt.threading import GeneratorWorker
from napari.utils.notifications import notification_manager, show_error
from qtpy.QtCore import QCoreApplication, QEventLoop, QObject, Qt, QThreadPool, QTimer, Signal

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps

T = TypeVar("T")
Work = Generator[Any, None, Any]
Callback = Callable[..., Any]

_PROGRESS_SECONDS = 0.05
_LONGEST_PAUSE_SECONDS = 3
_TURN_SECONDS = 0.04
# Long enough for the canvas to be painted between two steps rather than together with one.
_STEP_MILLISECONDS = 5
# Qt's pool has one thread per core; a long run must not keep the cursor's spectrum waiting.
_LEAST_THREADS = 8


class Task(QObject):
    """Runs one generator at a time in a napari worker. A newer request replaces an older one.

    Whatever the generator yields besides `Progress` goes to `on_partial`, and what it returns goes
    to `on_result`; `on_end` follows however it ends. All are called on the main thread. If they are
    generators, they advance one step per turn of the event loop, so that adding many layers does
    not hold up the window. A `quiet` task reports bad input through `failed` alone.
    """

    progressed = Signal(object)
    failed = Signal(str)
    ended = Signal()

    def __init__(self, parent: QObject | None = None, *, quiet: bool = False) -> None:
        super().__init__(parent)
        self._quiet = quiet
        self._job: _Job | None = None
        self._waiting: _Job | None = None
        self._drawing: Iterator[None] = iter(())
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._advance)

    @property
    def busy(self) -> bool:
        return self._job is not None

    def start(
        self,
        work: Work,
        on_result: Callback,
        *,
        on_partial: Callback | None = None,
        on_end: Callback | None = None,
        interrupt: bool = True,
    ) -> None:
        """Run `work` next. Without `interrupt`, what is running now finishes first."""
        if interrupt:
            self.cancel()
        self._waiting = _Job(work, on_result, on_partial, on_end)
        if self._job is None:
            self._launch()

    def cancel(self) -> None:
        """Stop at the next step. A result that is already being shown is shown in full."""
        self._waiting = None
        if self._job is not None:
            self._job.cancelled = True
            self._job.may_resume.set()

    def _launch(self) -> None:
        self._job, self._waiting = self._waiting, None
        if self._job is not None:
            worker = GeneratorWorker(self._job.run)
            worker.yielded.connect(self._receive)
            worker.finished.connect(self._worker_finished)
            _start(worker)

    def _receive(self, item: Any) -> None:
        if self._job is None or self._job.cancelled:
            return
        if isinstance(item, Progress):
            self.progressed.emit(item)
        else:
            self._draw(self._show_partial(self._job, item))

    def _worker_finished(self) -> None:
        if self._job is not None:
            # If napari itself stopped the worker, the generator still holds its arrays.
            self._job.work.close()
            self._draw(self._finish(self._job))

    def _draw(self, steps: Iterator[None]) -> None:
        self._drawing = steps
        self._timer.start(0)

    def _advance(self) -> None:
        # Quick steps share a turn, since napari repaints after each.
        due = time.monotonic() + _TURN_SECONDS
        for _ in self._drawing:
            if time.monotonic() >= due:
                self._timer.start(_STEP_MILLISECONDS)
                break

    def _show_partial(self, job: "_Job", item: Any) -> Iterator[None]:
        for _ in self._stepwise(job.on_partial, item):
            yield
            if job.cancelled:
                break
        job.may_resume.set()

    def _finish(self, job: "_Job") -> Iterator[None]:
        if job.error is not None and not job.cancelled:
            unannounced = self._quiet and isinstance(job.error, InputError)
            self.failed.emit(str(job.error) if unannounced else report(job.error))
        elif job.returned and not job.cancelled:
            yield from self._stepwise(job.on_result, job.result)
        yield from self._stepwise(job.on_end)
        self._launch()
        if self._job is None:
            self.ended.emit()

    def _stepwise(self, callback: Callback | None, *arguments: Any) -> Iterator[None]:
        try:
            outcome = callback(*arguments) if callback else None
            if inspect.isgenerator(outcome):
                yield from outcome
        except Exception as error:
            # The task must still come to its end, or Run would stay disabled.
            self.failed.emit(report(error))


@dataclass(eq=False)
class _Job:
    """One request, and its outcome once the worker's thread is done with it."""

    work: Work
    on_result: Callback | None = None
    on_partial: Callback | None = None
    on_end: Callback | None = None
    may_resume: threading.Event = field(default_factory=threading.Event)
    cancelled: bool = False
    returned: bool = False
    result: Any = None
    error: Exception | None = None

    def run(self) -> Iterator[Any]:
        # Qt reuses its threads but drops their Python state between workers, which crashes
        # libraries that keep a C pointer per thread, such as pyproj. So the work gets its own.
        items = self._items()
        with ThreadPoolExecutor(1, "tvnmf-task") as thread:
            while (item := thread.submit(next, items, None).result()) is not None:
                yield item

    def _items(self) -> Iterator[Any]:
        reported = 0.0
        try:
            while not self.cancelled:
                item = next(self.work)
                if not isinstance(item, Progress):
                    # Drawing is several times slower while the work competes for the interpreter.
                    self.may_resume.clear()
                    yield item
                    self.may_resume.wait(0 if self.cancelled else _LONGEST_PAUSE_SECONDS)
                elif time.monotonic() > reported + _PROGRESS_SECONDS:
                    reported = time.monotonic()
                    yield Progress(item.stage, item.fraction)
            self.work.close()
        except StopIteration as stop:
            self.result, self.returned = stop.value, True
        except Exception as error:
            # Kept, not raised: napari's worker never finishes after a RuntimeError.
            self.error = error


def _start(worker: GeneratorWorker) -> None:
    pool = QThreadPool.globalInstance()
    pool.setMaxThreadCount(max(pool.maxThreadCount(), _LEAST_THREADS))
    worker.start()


def in_one_step(function: Callable[..., T], *arguments: Any) -> Steps[T]:
    """A plain call as work for a `Task`."""
    yield Progress("Working", 0)
    return function(*arguments)


def wait_for(function: Callable[[], T]) -> T:
    """Call `function` in a worker while the window goes on painting.

    This is for callers that must have the answer before they return, such as napari's hooks.
    """
    if QCoreApplication.instance() is None:
        return function()
    job = _Job(in_one_step(function))
    loop = QEventLoop()
    worker = GeneratorWorker(job.run)
    worker.finished.connect(loop.quit, Qt.ConnectionType.QueuedConnection)
    _start(worker)
    loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
    if job.error is not None:
        raise job.error
    result: T = job.result
    return result


def report(error: Exception) -> str:
    """Notify the user of `error`, and return its message. Only our own bugs get a traceback."""
    message = str(error) or type(error).__name__
    if isinstance(error, InputError | OSError | MemoryError):
        show_error(as_notification(message))
    else:
        notification_manager.receive_error(type(error), error, error.__traceback__)
    return message


def as_notification(text: str) -> str:
    """`text` in a form that napari's notifications, which guess at markup, show as it is."""
    return html.escape(text, quote=False) if "<" in text else text
