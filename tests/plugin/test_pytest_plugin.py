"""`pytest --hvox`, on a suite of a mock whose ng is hvox with an error put in."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mock_rascil import DISPATCHER, write_mock

NG_OFF_BY_A_THOUSANDTH = """
    def invert_ng(bvis, model, dopsf=False, normalise=True, **kwargs):
        from rascil_hvox import invert_hvox

        dirty, sumwt = invert_hvox(bvis, model, epsilon=0)
        dirty["pixels"].data *= 1.001
        return dirty.assign_attrs(by="ng"), sumwt
"""
SUITE = """
import sys

def test_nothing_heavy_is_imported():
    assert not {"numpy", "numba", "xarray"} & set(sys.modules)

def invert(**keywords):
    from builders import image, visibility
    from ska_sdp_func_python.imaging.imaging import invert_visibility
    return invert_visibility(visibility(), image(), **keywords)[0]

def test_ng_runs():
    assert invert().attrs.get("by") == invert().attrs.get("by") == "ng"

def test_ng_runs_where_hvox_fails():
    assert invert(epsilon=5).attrs["by"] == "ng"
"""


@pytest.fixture
def run(tmp_path):
    write_mock(tmp_path, "1.x", DISPATCHER + NG_OFF_BY_A_THOUSANDTH)
    (tmp_path / "test_suite.py").write_text(SUITE)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{Path(__file__).parents[1]}"}

    def run(arguments):
        command = [sys.executable, "-m", "pytest", "-rA", "--tb=no", *arguments.split()]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout

    return run


def test_it_does_nothing_unless_asked(run):
    printed = run("")
    assert "3 passed" in printed
    assert "hvox beside ng" not in printed


def test_replace_runs_hvox(run):
    assert re.search(r"FAILED test_suite.py::test_ng_runs - AssertionError: assert None ==", run("--hvox replace"))


def test_compare_keeps_the_outcomes_and_reports_from_other_processes(run):
    printed = run("--hvox compare -k ng_runs -n 1")
    assert "2 passed" in printed
    assert re.search(r"invert_ng +2 +1.0e-03 ", printed)
    assert "the worst difference is in test_suite.py::test_ng_runs\n" in printed
    assert "hvox failed in test_suite.py::test_ng_runs_where_hvox_fails: ValueError: epsilon" in printed
