"""The manual's examples and the scripts in workflows/ and benchmarks/ run as they stand."""

import importlib.util
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import calibrate
import rascil_hvox
from benchmarking.layouts import Layout
from builders import image, measurement_set
from rascil_hvox.datamodels.healpix import nside_for
from rascil_hvox.gridder import Team

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def pages_with(language, text):
    pages = [page for page in PAGES if not page.name.startswith("tutorial")]  # They have tests of their own.
    found = [page for page in pages if any(text in example for example in examples(page, language))]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    measurement_set(tmp_path / "obs.ms", noise=0.1)
    return tmp_path


def rascils_functions(request):
    """The real ones where they are installed, and otherwise the mock's, which return no image unless hvox runs."""
    if importlib.util.find_spec("ska_sdp_func_python"):
        request.addfinalizer(rascil_hvox.unregister)
        modules = [importlib.import_module(f"ska_sdp_func_python.{name}") for name in ("image", "imaging")]
        return {name: value for module in modules for name, value in vars(module).items()}
    function = request.getfixturevalue("install")("1.x")
    names = "invert_visibility", "predict_visibility", "deconvolve_cube", "restore_cube"
    return {name: function(name) for name in names}


@pages_with("python", "")
def test_python_examples(page, folder, request):
    names = {}
    if "register(" in examples(page, "python")[0]:
        names = rascils_functions(request) | {"vis": rascil_hvox.read_measurement_set("obs.ms")[0], "model": image()}
    for example in examples(page, "python"):
        exec(example, names)
    assert np.isfinite(names.get("dirty", names.get("disc"))["pixels"]).all()


@pages_with("sh", "rascil-hvox image")
def test_command_examples(page, folder, hvox):
    for line in "".join(examples(page, "sh")).splitlines():
        if line.startswith("rascil-hvox") and "--scheduler" not in line:  # tests/pipeline starts a scheduler.
            assert "wrote" in hvox(line.removeprefix("rascil-hvox")).out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)', page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
        ]


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("workflows/ms_to_healpix.py obs.ms dirty.fits 12deg", "dirty.fits: nside"),
        ("workflows/compare_with_ducc.py obs.ms --size 64", "| your baselines | 720 |"),
        ("benchmarks/benchmark.py tiny", "| tiny: 300 m"),
    ],
)
def test_workflow_scripts(folder, monkeypatch, capsys, command, printed):
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / sys.argv[0]), run_name="__main__")
    output = capsys.readouterr().out
    assert printed in output
    assert "NOT MET" not in output


def test_calibration_times_a_facet():
    with Team(2) as team:
        trial = calibrate.measure(1e-3, np.random.default_rng(0), team)
    assert trial.counts.updates > trial.counts.samples > 0


@pytest.mark.parametrize(("encoding", "delimiter"), [("utf-8", ","), ("utf-8-sig", ";"), ("utf-16", "\t")])
def test_layout_files(tmp_path, encoding, delimiter):
    text = "A title\n# lat_deg=52.9\nName,North_m, east_m,up_m\né,2,1,3\n\nb,5,4,6\n".replace(",", delimiter)
    (tmp_path / "array.csv").write_text(text, encoding)
    layout = Layout(tmp_path / "array.csv")
    assert (layout.positions.tolist(), layout.latitude) == ([[1, 2, 3], [4, 5, 6]], np.radians(52.9))
    (tmp_path / "array.csv").write_text(text.replace("4", '"4,5"'), encoding)
    with pytest.raises(ValueError, match="line 6"):
        Layout(tmp_path / "array.csv")


def test_the_table_of_wscleans_options_names_only_options_that_exist(hvox):
    ours = set(re.findall(r"--[a-z-]+", hvox("image --help").out))
    assert set(re.findall(r"`(--[a-z-]+)", (ROOT / "docs/wsclean.md").read_text())) <= ours


def test_the_table_of_nsides_is_the_default():
    rows = re.findall(r"^\| ([\d,]+) \|.*?\| ([\d,]+) \|", (ROOT / "docs/choosing.md").read_text(), re.MULTILINE)
    assert len(rows) == 4
    for baseline, nside in rows:
        assert nside_for(int(baseline.replace(",", ""))) == int(nside.replace(",", ""))
