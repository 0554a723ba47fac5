"""The scheduler keeps its jobs' stages, memory and turns apart, and stops at an error."""

import time
from functools import partial

import numpy as np
import pytest

from rascil_hvox.gridder.team import IN_TURN, Job, Team


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_jobs_own_their_memory_and_take_their_turns_in_order(threads):
    random = np.random.default_rng(threads)
    order = []

    def stages(number, size, pauses, scratch):
        memory = scratch.zeros(size, np.uint8)

        def fill(part, pause):
            time.sleep(pause)
            memory[part :: len(pauses)] = number

        yield [partial(fill, part, pause) for part, pause in enumerate(pauses)]
        assert (memory == number).all()
        yield IN_TURN
        assert (memory == number).all()
        order.append(number)

    sizes = random.integers(1, 1000, 40).tolist()
    pauses = [random.uniform(0, 2e-3, random.integers(1, 5)) for _ in sizes]
    with Team(threads) as team:
        team.run([Job(partial(stages, k + 1, size, pauses[k]), size) for k, size in enumerate(sizes)], arena_bytes=2500)
    assert order == list(range(1, 41))


@pytest.mark.parametrize("fault", [ValueError, KeyboardInterrupt])
def test_an_error_in_any_task_stops_the_rest_and_reaches_the_caller(fault):
    done = []

    def task(number):
        time.sleep(1e-3)
        if number == 5:
            raise fault
        done.append(number)

    with Team(3) as team, pytest.raises(fault):
        team.map(task, range(2000))
    assert len(done) < 1000
