import numpy as np
import pytest

from rascil_hvox.gridder.evaluators import direct


@pytest.fixture
def dear_direct_sum(monkeypatch):
    """On problems small enough to check, the direct sum would often be the cheapest."""
    monkeypatch.setattr(direct, "_PAIR_SECONDS", {np.float32: 1e-6, np.float64: 1e-6})
