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


def test_small_jobs_run_side_by_side_and_take_effect_in_order():
    done = []
    both = threading.Barrier(2, timeout=10)

    def small(number):
        both.wait()
        time.sleep(0.02 * (number % 2 == 0))
        return partial(done.append, number)

    with Overlap(2) as overlap:
        for number in range(4):
            overlap.run_side_by_side(partial(small, number))
        overlap.run(partial(done.append, 4), seconds=0)
    assert done == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("is_small", [False, True])
@pytest.mark.parametrize("later_jobs", [0, 1])
def test_an_error_in_a_job_reaches_the_caller(later_jobs, is_small):
    with pytest.raises(ZeroDivisionError), Overlap(2) as overlap:
        overlap.run_side_by_side(lambda: 1 / 0) if is_small else overlap.run(lambda: 1 / 0, seconds=0)
        for _ in range(later_jobs):
            overlap.run(lambda: None, seconds=0)
