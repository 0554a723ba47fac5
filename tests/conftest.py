import os
import sys
import tarfile
from functools import partial
from pathlib import Path

import pytest

from mock_rascil import write_mock

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("REQUIRE_SHARED") else pytest.skip)(
            "the reference data in ../shared/data are absent"
        )
    return SHARED


@pytest.fixture
def unpack(shared, tmp_path):
    """Unpacks a MeasurementSet of the reference data; a bare name is one of the observed ones."""

    def unpack(name):
        archive = shared / (f"{name}.ms.tar.gz" if "/" in name else f"observed/ms/{name}.ms.tar.gz")
        with tarfile.open(archive) as tar:
            tar.extractall(tmp_path, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
        return tmp_path / f"{Path(name).name}.ms"

    return unpack


@pytest.fixture
def hvox(capfd):
    """Runs the command in this process, and returns what it printed. `fails` is text that its error must hold."""
    from rascil_hvox.cli.main import main

    def run(*arguments, fails=None):
        words = [word for item in arguments for word in (item.split() if isinstance(item, str) else [str(item)])]
        capfd.readouterr()
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        printed = capfd.readouterr()
        assert (status != 0) == (fails is not None), printed.err
        if fails is not None:
            assert fails in printed.err
            assert len(printed.err.splitlines()) <= 2
            assert "RASCIL_HVOX_TRACEBACK" not in printed.err, "the error was not one that the command expects"
        return printed

    return run


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a mock of RASCIL on the path: see `write_mock`."""
    from rascil_hvox import unregister

    monkeypatch.syspath_prepend(tmp_path)
    yield partial(write_mock, tmp_path)
    unregister()
    for name in [name for name in sys.modules if name.split(".")[0] in ("rascil", "ska_sdp_func_python")]:
        del sys.modules[name]
