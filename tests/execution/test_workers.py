from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from napari_tvnmf.analysis.execution import workers


def blas_threads():
    """Of the libraries that were loaded when the first run began."""
    known = {library["filepath"] for library in workers._controller().info()}
    libraries = (x for x in threadpool_info() if x["filepath"] in known and x["user_api"] == "blas")
    return {library["num_threads"] for library in libraries}


def test_runs_on_any_thread_hold_blas_to_one_and_the_last_lets_it_go():
    before = blas_threads()
    if before <= {1}:
        pytest.skip("BLAS has one thread already.")
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for begin, end in ((one.submit, other.submit), (other.submit, one.submit)):
            run = workers.serial_blas()
            begin(run.__enter__).result()
            assert blas_threads() == {1}
            end(run.__exit__, None, None, None).result()
            assert blas_threads() == before
