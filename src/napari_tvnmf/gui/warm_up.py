"""Compiling the solvers while the user is still looking at the data, and telling when that is."""

import logging
import math
import threading
import time
from functools import cache
from typing import Any

_log = logging.getLogger(__name__)

NOTE = "The solvers are being compiled for this computer. That is needed only once."

_BETWEEN_KERNELS_SECONDS = 1.0

_under_way: set[Any] = set()
_last_ended = -math.inf


def is_compiling() -> bool:
    """It stays true between one kernel and the next. Loading one from the cache does not count."""
    return bool(_under_way) or time.monotonic() < _last_ended + _BETWEEN_KERNELS_SECONDS


@cache
def watch_compiler() -> None:
    """Listen to numba from now on. Call it off the main thread, since numba is slow to import."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            function = started.data["dispatcher"].py_func
            if (function.__module__ or "").startswith("napari_tvnmf."):
                _under_way.add(function)

        def on_end(self, ended: Any) -> None:
            global _last_ended
            if (function := ended.data["dispatcher"].py_func) in _under_way:
                _last_ended = time.monotonic()
                _under_way.discard(function)

    event.register("numba:compile", Listener())


@cache
def start() -> threading.Thread:
    """Unmix and denoise tiny cubes, once in a process. It needs no widget, and outlives them."""
    thread = threading.Thread(target=_run, name="tvnmf-warm-up")
    thread.start()
    return thread


def _run() -> None:
    watch_compiler()

    from napari_tvnmf.analysis.denoising.pipeline import denoise_steps
    from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps
    from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
    from napari_tvnmf.samples import raman_scene, shapes_scene

    try:
        cube = shapes_scene(size=32, n_bands=16).cube
        runs = [unmix_steps(cube, UnmixSettings()), denoise_steps(cube, DenoiseSettings())]
        # Cosmic rays have kernels of their own.
        runs.append(unmix_steps(raman_scene(24).cube, UnmixSettings(n_endmembers=2)))
        for steps in runs:
            for _ in steps:
                # Python waits for this thread at exit. Killed inside the compiler, it could crash.
                if not threading.main_thread().is_alive():
                    steps.close()
                    return
    except Exception:
        # A real run meets the same error, and reports it.
        _log.debug("The warm-up failed.", exc_info=True)
