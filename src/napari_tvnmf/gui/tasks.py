"""Work off the main thread, with progress, Cancel, and errors as plain notifications."""

import html
import inspect
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from napari.qt.threading import GeneratorWorker
from napari.utils.notifications import notification_manager, show_error
from qtpy.QtCore import QCoreApplication, QEventLoop, QObject, Qt, QThreadPool, QTimer, Signal

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps

T = TypeVar("T")
Work = Generator[Any, None, Any]
Callback = Callable[[Any], Any]

_PROGRESS_SECONDS = 0.05
# Qt's pool has one thread per core; a long run must not keep the cursor's spectrum waiting.
_LEAST_THREADS = 8


class Task(QObject):
    """Runs one generator at a time in a napari worker. A newer request replaces an older one.

    Whatever the generator yields besides `Progress` goes to `on_partial`, and what it returns goes
    to `on_result`. Both are called on the main thread. If they are generators, they advance one
    step per turn of the event loop, so that adding many layers does not hold up the window.
    """

    progressed = Signal(object)
    failed = Signal(str)
    ended = Signal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self._job: _Job | None = None
        self._waiting: _Job | None = None
        self._drawing: Iterator[None] | None = None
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
        interrupt: bool = True,
    ) -> None:
        """Run `work` next. Unless `interrupt` is set, what is running now finishes first."""
        if interrupt:
            self.cancel()
        self._waiting = _Job(work, on_result, on_partial)
        if self._job is None:
            self._launch()

    def cancel(self) -> None:
        """Stop at the next step. A result that is already being shown is shown in full."""
        self._waiting = None
        if self._job is not None:
            self._job.cancelled = True

    def _launch(self) -> None:
        self._job, self._waiting = self._waiting, None
        if self._job is None:
            return
        worker = GeneratorWorker(self._job.run)
        worker.yielded.connect(self._receive)
        worker.finished.connect(self._worker_finished)
        _start(worker)

    def _receive(self, item: Any) -> None:
        job = self._job
        if job is None or job.cancelled:
            return
        if isinstance(item, Progress):
            self.progressed.emit(item)
        elif job.on_partial and self._drawing is None:
            self._drawing = _stepwise(job.on_partial, item)
            self._timer.start(0)

    def _worker_finished(self) -> None:
        if self._job is not None:
            self._job.close()
            self._timer.start(0)

    def _advance(self) -> None:
        job = self._job
        if job is None:
            return
        if job.closed and not job.delivered:
            job.delivered = True
            self._drawing = None if job.cancelled else self._deliver(job)
        if self._drawing is not None:
            try:
                next(self._drawing)
            except StopIteration:
                self._drawing = None
            finally:
                self._timer.start(1)
        elif job.delivered:
            self._launch()
            if self._job is None:
                self.ended.emit()

    def _deliver(self, job: "_Job") -> Iterator[None]:
        if job.error is not None:
            self.failed.emit(report(job.error))
        elif job.returned and job.on_result:
            yield from _stepwise(job.on_result, job.result)


class _Job:
    """One request, and its outcome once the worker's thread is done with it."""

    def __init__(
        self, work: Work, on_result: Callback | None = None, on_partial: Callback | None = None
    ) -> None:
        self.work, self.on_result, self.on_partial = work, on_result, on_partial
        self.cancelled = self.returned = self.closed = self.delivered = False
        self.result: Any = None
        self.error: Exception | None = None

    def run(self) -> Iterator[Any]:
        # Qt reuses its threads but drops their Python state between workers, which crashes
        # libraries that keep a C pointer per thread, such as pyproj. So the work gets its own.
        items = self._items()
        with ThreadPoolExecutor(1, "tvnmf-task") as thread:
            while (item := thread.submit(next, items, None).result()) is not None:
                yield item

    def _items(self) -> Iterator[Any]:
        # Errors are kept here because napari's worker never finishes after a RuntimeError.
        reported = 0.0
        try:
            while not self.cancelled:
                item = next(self.work)
                if not isinstance(item, Progress):
                    yield item
                elif time.monotonic() > reported + _PROGRESS_SECONDS:
                    reported = time.monotonic()
                    yield Progress(item.stage, item.fraction)
            self.work.close()
        except StopIteration as stop:
            self.result, self.returned = stop.value, True
        except Exception as error:
            self.error = error

    def close(self) -> None:
        """Release the arrays of a generator that napari itself stopped."""
        self.work.close()
        self.closed = True


def _start(worker: GeneratorWorker) -> None:
    pool = QThreadPool.globalInstance()
    pool.setMaxThreadCount(max(pool.maxThreadCount(), _LEAST_THREADS))
    worker.start()


def _stepwise(callback: Callback, value: Any) -> Iterator[None]:
    outcome = callback(value)
    if inspect.isgenerator(outcome):
        yield from outcome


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
