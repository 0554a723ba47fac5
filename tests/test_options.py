"""An option is declared once, and means the same in Python as on the command line."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

import rascil_hvox
from builders import fatal_warnings, image, measurement_set, pixels
from rascil_hvox import continuum_imaging, create_template
from rascil_hvox.cli.arguments import IMAGE_OPTIONS, build_parser
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.predicting import PredictOptions
from rascil_hvox.options.products import PictureOptions, ProductOptions
from rascil_hvox.options.running import RunOptions

GRID = "--size 32 --scale 0.005rad"


def keywords(*functions):
    """The optional parameters of some public functions."""
    signatures = [inspect.signature(getattr(rascil_hvox, name)) for name in functions]
    return [
        each for signature in signatures for each in signature.parameters.values() if each.default is not each.empty
    ]


@pytest.mark.parametrize(
    ("command", "functions", "only_flags", "only_keywords"),
    [
        (
            "image x --out x",
            "create_template continuum_imaging",
            "inputs out overwrite mask_frame workers scheduler",
            "client progress",
        ),
        ("predict x --model x", "predict_into", "ms model", "progress"),
        ("coadd x --out x", "coadd_products", "prefixes out", ""),
        ("show x --out x", "plot_image", "image out overwrite", ""),
    ],
)
def test_every_flag_is_a_keyword_and_every_keyword_a_flag(command, functions, only_flags, only_keywords):
    flags = vars(build_parser().parse_args(command.split())).keys() - {"command", "quiet"}
    names = {each.name for each in keywords(*functions.split())}
    assert flags - names == set(only_flags.split())
    assert names - flags == set(only_keywords.split())


@pytest.mark.parametrize(
    ("functions", "records"),
    [
        ("create_template continuum_imaging MeasurementOperator", IMAGE_OPTIONS.values()),
        ("predict_into", [PredictOptions, InstrumentOptions, RunOptions]),
        ("coadd_products", [ProductOptions]),
        ("plot_image", [PictureOptions]),
    ],
)
def test_signatures_have_the_declared_defaults(functions, records):
    declared = {name: each.default for record in records for name, each in record.options().items()}
    for keyword in keywords(*functions.split()):
        assert keyword.default == (declared | {"overwrite": False})[keyword.name], keyword.name


def test_help_needs_no_numerical_library():
    script = "import sys, rascil_hvox.cli.arguments as it; it.build_parser(); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.mark.parametrize(
    ("flags", "options", "product"),
    [
        ("--robust 0", {"robust": 0}, "psf"),
        (
            "--niter 99 --threshold 1500mJy --max-memory 1GB",
            {"niter": 99, "threshold": "1500mJy", "max_memory": "1GB"},
            "model",
        ),
    ],
)
def test_the_same_words_make_the_same_image(ms, hvox, tmp_path, flags, options, product):
    hvox("image", ms, "--out", tmp_path / "x", GRID, "--pol q" if product == "psf" else "", flags)
    template = create_template(ms, size=32, scale="0.005rad", pol="q" if product == "psf" else "I")
    with fatal_warnings():
        made = getattr(continuum_imaging(ms, template, **options), product)["pixels"].values
    np.testing.assert_allclose(made, pixels(tmp_path / f"x-{product}.fits"), atol=1e-6)
    without = {name: value for name, value in options.items() if name == "niter"}
    assert abs(made - getattr(continuum_imaging(ms, template, **without), product)["pixels"].values).max() > 0.05


@pytest.mark.parametrize(
    ("flags", "options", "reason"),
    [
        ("--multiscale", {"multiscale": True}, "is for CLEAN, which needs"),
        ("--auto-threshold 3", {"auto_threshold": 3}, "is for CLEAN, which needs"),
        ("--weighting uniform --robust 1", {"weighting": "uniform", "robust": 1}, "not uniform"),
    ],
)
def test_an_option_that_would_do_nothing_is_reported_in_both(ms, hvox, tmp_path, flags, options, reason):
    hvox("image", ms, "--out", tmp_path / "x", GRID, flags, fails=reason)
    with pytest.warns(UserWarning, match=reason):
        continuum_imaging(ms, image(), **options)
