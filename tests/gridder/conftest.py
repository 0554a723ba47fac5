import numpy as np
import pytest

from rascil_hvox.compiled.scratch import Scratch
from rascil_hvox.gridder import team
from rascil_hvox.gridder.evaluators import direct


@pytest.fixture
def dear_direct_sum(monkeypatch):
    """On problems small enough to check, the direct sum would often be the cheapest."""
    monkeypatch.setattr(direct, "_PAIR_SECONDS", {np.float32: 1e-6, np.float64: 1e-6})


@pytest.fixture(autouse=True)
def spoilt_scratch(monkeypatch):
    """Every job starts on memory full of NaN, so that a kernel which reads what nothing has written shows it."""

    def spoilt(memory):
        memory.fill(255)
        return Scratch(memory)

    monkeypatch.setattr(team, "Scratch", spoilt)
