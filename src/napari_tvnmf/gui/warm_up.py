"""Compiling the solvers while the user is still looking at the data."""

import logging
import threading
from functools import cache

_log = logging.getLogger(__name__)


@cache
def start() -> threading.Thread:
    """Unmix and denoise tiny cubes, once in a process. It needs no widget, and outlives them."""
    thread = threading.Thread(target=_run, name="tvnmf-warm-up")
    thread.start()
    return thread


def _run() -> None:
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
