import multiprocessing
import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from napari_tvnmf.model.steps import finish
from napari_tvnmf.solvers.common import threads


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)


def meet_in_pairs():
    """Finishes only if two items really run at the same time."""
    barrier = threading.Barrier(2, timeout=20)
    assert sorted(threads.parallel_map(lambda _: barrier.wait(), range(2))) == [0, 1]


def run_python(folder, source, **environment):
    script = folder / "script.py"
    script.write_text(textwrap.dedent(source), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_results_keep_their_order_when_called_from_many_threads_and_from_within():
    def table(size):
        def row(i):
            return threads.parallel_map(lambda j: i * j, range(size))

        return finish(threads.map_with_pauses(row, range(size)))

    with ThreadPoolExecutor(6) as callers:
        for size, rows in enumerate(callers.map(table, range(40))):
            assert rows == [[i * j for j in range(size)] for i in range(size)]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.parallel_map(lambda i: 1 / i, range(-20, 20))


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_gets_its_own_threads():
    meet_in_pairs()
    child = multiprocessing.get_context("fork").Process(target=meet_in_pairs)
    child.start()
    child.join()
    assert child.exitcode == 0


def test_kernels_run_beside_parallel_numba_under_the_workqueue_layer(tmp_path):
    source = """
        from concurrent.futures import ThreadPoolExecutor
        import numba, numpy as np
        from napari_tvnmf.model.steps import finish
        from napari_tvnmf.solvers.tv.denoise import denoise_tv

        @numba.njit(parallel=True, nogil=True)
        def color(values):
            for i in numba.prange(len(values)):
                values[i] += 1

        values = np.zeros(100_000)
        color(values)
        cube = np.random.default_rng(0).random((64, 64, 160), np.float32)
        with ThreadPoolExecutor(2) as pool:
            runs = [pool.submit(finish, denoise_tv(cube, (0.1, 0.1, 0.1))) for _ in range(2)]
            while not all(run.done() for run in runs):
                color(values)
        print(numba.threading_layer(), np.array_equal(*(run.result().data for run in runs)))
    """
    assert run_python(tmp_path, source, NUMBA_THREADING_LAYER="workqueue") == ["workqueue", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is moved the XDG way")
def test_a_kernel_runs_where_no_cache_folder_can_be_made(tmp_path):
    # A file in the way stops even the superuser, whom permissions do not.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    source = """
        from napari_tvnmf.solvers.common.threads import kernel

        @kernel
        def double(value):
            return 2 * value

        print(double(21), double.stats.cache_path)
    """
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert run_python(tmp_path, source, **folders) == ["42", "None"]
