"""Which passes print an estimate, and what it counts."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.extending import overload

from rascil_hvox.cli import compiler_clock, console


@pytest.fixture
def clock(monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    for module in console, compiler_clock:
        monkeypatch.setattr(module, "time", clock)
    caplog.set_level("INFO", "rascil_hvox")
    return clock


def run_pass(ticker, clock, stage, seconds, start=0.0, stop=1.0):
    for fraction in np.linspace(start, stop, 21)[1:]:
        clock.now += seconds / 20
        ticker(stage, fraction)


@pytest.mark.parametrize("stage", ["major cycle {}", "imaging"])
def test_many_short_passes_print_nothing(clock, caplog, stage):
    ticker = console.Ticker()
    for number in range(30):
        run_pass(ticker, clock, stage.format(number), seconds=2)
    assert not caplog.messages


def test_compiling_in_the_middle_of_a_pass_is_not_counted(clock, caplog):
    def slow_to_compile():
        pass

    @overload(slow_to_compile)
    def _():
        clock.now = 30.5
        return lambda: None

    ticker = console.Ticker()
    run_pass(ticker, clock, "imaging", seconds=0.5, stop=0.01)
    numba.njit(lambda: slow_to_compile())()
    run_pass(ticker, clock, "imaging", seconds=1, start=0.01, stop=0.03)
    assert caplog.messages == ["imaging: 2%, about 49 s left in this pass (31 s into the run)"]
