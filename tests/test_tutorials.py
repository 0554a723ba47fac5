"""The tutorials run as they stand, and print what they say they do."""

import importlib.util
import re
from pathlib import Path

import pytest

import rascil_hvox
from kernel_calls import calls_of_compile, recorded_calls
from rascil_hvox.demo import simulate_demo, simulate_station, station_truth

DOCS = Path(__file__).parents[1] / "docs"
AAVS3 = "aavs3_chan204_20231115.uvfits"
NUMBER = r"\d+\.\d+"


@pytest.fixture(autouse=True)
def demo_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate_demo(tmp_path / "demo.ms")


@pytest.fixture(autouse=True)
def nothing_is_left_to_compile():
    """After `rascil-hvox compile`. If this fails, add a job to cli/compile_jobs.py."""
    ahead = calls_of_compile()
    with recorded_calls() as calls:
        yield
    assert calls - ahead == set()


def examples(text):
    return re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)


def check_printed(text, printed):
    """To a few hundredths of a Jy, since CLEAN's last steps depend on rounding."""
    promised = re.findall(r"It prints `(.*?)`", text)
    assert promised
    for expected, line in zip(promised, printed, strict=True):
        assert re.sub(NUMBER, "", line) == re.sub(NUMBER, "", expected)
        for value, wanted in zip(re.findall(NUMBER, line), re.findall(NUMBER, expected), strict=True):
            assert float(value) == pytest.approx(float(wanted), abs=0.03), line


def run_commands(example, hvox):
    for line in example.splitlines():
        result = hvox(line.removeprefix("rascil-hvox"))
        assert "wrote" in result.out
        assert not result.err


def test_from_a_file_to_an_all_sky_map(hvox, tmp_path):
    simulate_station(tmp_path / "station.ms")
    rascil_hvox.write_image(station_truth(), "station-truth.fits")
    text = (DOCS / "tutorial.md").read_text()
    printed = []
    names = {"print": printed.append}
    for language, example in examples(text):
        if language == "python":
            exec(example, names)
        elif language == "sh" and AAVS3 not in example:
            run_commands(example, hvox)
    check_printed(text, printed)


def test_the_real_sky(hvox, shared):
    Path(AAVS3).symlink_to(shared / "survey/uv/aavs3.uvfits")
    text = (DOCS / "tutorial.md").read_text()
    by_clean, by_least_squares = (example for _, example in examples(text) if AAVS3 in example)
    run_commands(by_clean, hvox)
    run_commands(by_least_squares, hvox)


def test_inside_rascil(request):
    """With the real functions where they are installed. Those of the mock give no image unless hvox serves them."""
    text = (DOCS / "tutorial-rascil.md").read_text()
    steps = [example for language, example in examples(text) if language == "python"]
    request.addfinalizer(rascil_hvox.unregister)
    if not importlib.util.find_spec("ska_sdp_func_python"):
        if importlib.util.find_spec("rascil"):
            (steps[0],) = (example for language, example in examples(text) if language == "py")
        else:
            request.getfixturevalue("install")("1.x")
    printed = []
    names = {"print": printed.append}
    for step in steps:
        exec(step, names)
    check_printed(text, printed)
