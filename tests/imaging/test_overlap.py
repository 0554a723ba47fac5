"""Jobs that overlap the caller's work still run in order, and none of their errors is lost."""

import threading
import time
from functools import partial

import pytest

from rascil_hvox.imaging.overlap import Overlap


@pytest.mark.parametrize("threads", [1, 2])
def test_jobs_run_in_order_and_only_short_ones_leave_the_callers_thread(threads):
    done = []

    def job(number):
        time.sleep(0.01 * (4 - number))
        done.append((number, threading.current_thread() is caller))

    caller = threading.current_thread()
    with Overlap(threads) as overlap:
        for number, seconds in enumerate([0.1, 0.1, 60, 0.1]):
            overlap.run(partial(job, number), seconds)
    assert done == [(0, threads == 1), (1, threads == 1), (2, True), (3, threads == 1)]


@pytest.mark.parametrize("later_jobs", [0, 1])
def test_an_error_in_a_job_reaches_the_caller(later_jobs):
    with pytest.raises(ZeroDivisionError), Overlap(2) as overlap:
        overlap.run(lambda: 1 / 0, seconds=0)
        for _ in range(later_jobs):
            overlap.run(lambda: None, seconds=0)
