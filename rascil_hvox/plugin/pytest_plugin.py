"""`pytest --hvox replace` and `pytest --hvox compare`. pytest loads this module in every run, so it imports little."""

import os
import shutil
import tempfile
from typing import Any

import pytest

_FOLDER = "RASCIL_HVOX_COMPARISONS"  # By this variable the workers of pytest-xdist learn where to record.


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("rascil_hvox").addoption(
        "--hvox",
        choices=("replace", "compare"),
        help="run RASCIL's calls of ng on hvox; or on both, and report their differences and times",
    )


def _is_xdist_worker(config: pytest.Config) -> bool:
    return hasattr(config, "workerinput")


def pytest_configure(config: pytest.Config) -> None:
    mode = config.getoption("hvox")
    if mode is None:
        return
    from .registration import register_with, unregister
    from .routing import RoutingRules

    if mode == "compare" and not _is_xdist_worker(config):
        folder = os.environ[_FOLDER] = tempfile.mkdtemp(prefix="rascil-hvox-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    comparisons = os.environ[_FOLDER] if mode == "compare" else None
    try:
        # A suite's expected values came from ng, faults and all.
        register_with(RoutingRules(defaults={"match_ng": True}, replaces_ng=True, comparisons=comparisons))
    except ImportError as error:
        raise pytest.UsageError(f"--hvox: {error}") from None
    config.add_cleanup(unregister)


def pytest_report_header(config: pytest.Config) -> list[str]:
    mode = config.getoption("hvox")
    return [f"hvox: {mode} ng"] if mode else []


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    if config.getoption("hvox") != "compare" or _is_xdist_worker(config):
        return
    from .comparison import read_comparisons, summary

    terminalreporter.section("hvox beside ng")
    for line in summary(read_comparisons(os.environ[_FOLDER])):
        terminalreporter.line(line)
