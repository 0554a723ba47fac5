"""The public operator. tests/imaging/test_every_operator.py compares what it wraps with the explicit sum."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from builders import CENTRE, change, image, measurement_set, uvw_of
from rascil_hvox import (
    MeasurementOperator,
    continuum_imaging,
    create_template,
    predict_into,
    read_image,
    read_visibilities,
)
from rascil_hvox.gridder import route
from rascil_hvox.imaging.weighting import ImagingWeights
from reference import error, explicit_vis, healpix_lmn


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.mark.parametrize("beam", [None, "airy"])
@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_it_has_the_pipelines_dirty_image_and_predicts_as_predict_into(ms, mesh, beam):
    template = create_template(ms, mesh=mesh, fov="8deg", pol="IQUV", channels_out=2)
    options = {"robust": 0, "taper": "1deg", "join_channels": True, "primary_beam": beam, "time_range": (1, 4)}
    operator = MeasurementOperator(ms, template, **options)
    expected = continuum_imaging(ms, template, **options).dirty["pixels"].values
    is_shown = np.isfinite(expected)
    assert error(operator.dirty()[is_shown] / operator.sensitivity()[is_shown], expected[is_shown]) < 1e-5

    template["pixels"].values[:] = np.random.default_rng(0).normal(size=expected.shape)
    predict_into(ms, template, model_unit="Jy/pixel", primary_beam=beam)
    of_model = MeasurementOperator(ms, template, data_column="MODEL_DATA", **options).dirty()
    assert error(operator.normal(template["pixels"]), of_model) < 3e-5


def test_the_sensitivity_is_the_diagonal_and_0_off_the_sky(ms):
    with pytest.warns(UserWarning, match="too coarse|horizon"):
        operator = MeasurementOperator(ms, image((4, 4), cell=0.45), epsilon=1e-10)
        matrix = operator.as_linear_operator() @ np.eye(16)
    assert not matrix[0].any()
    assert error(operator.sensitivity().ravel(), np.diag(matrix)) < 1e-9


def test_the_workflows_map_explains_the_data(ms, tmp_path, monkeypatch):
    script = Path(__file__).parents[2] / "workflows/least_squares_map.py"
    options = ["--fov", "12deg", "--iterations", "300"]
    monkeypatch.setattr(sys, "argv", [str(script), str(ms), str(tmp_path / "map.fits"), *options])
    runpy.run_path(str(script), run_name="__main__")
    solved = read_image(tmp_path / "map.fits")
    assert solved.attrs["unit"] == "Jy/pixel"
    (vis,) = read_visibilities(ms)
    is_measured = vis["weight"].values[..., 0].ravel() > 0
    predicted = explicit_vis(uvw_of(vis), solved["pixels"].values[0, 0], healpix_lmn(solved, *CENTRE))
    stokes_i = vis["vis"].values[..., [0, 3]].mean(axis=-1).ravel()
    assert error(predicted[is_measured], stokes_i[is_measured]) < 0.01


def test_arrays_follow_a_template_whose_axes_are_dropped_or_reordered(ms):
    template = image((6, 8))
    turned = template.isel(frequency=0).transpose("x", "polarisation", "y")
    whole, other = (MeasurementOperator(ms, each) for each in (template, turned))
    pixels = np.random.default_rng(0).normal(size=(1, 1, 6, 8))
    np.testing.assert_array_equal(other.dirty(), whole.dirty()[0].transpose(2, 0, 1))
    np.testing.assert_array_equal(
        other.normal(pixels[0].transpose(2, 0, 1)), whole.normal(pixels)[0].transpose(2, 0, 1)
    )


@pytest.mark.parametrize("beam", [None, "cos:2"])
def test_iterations_neither_read_nor_plan_again_and_results_are_the_callers_own(ms, beam, monkeypatch):
    operator = MeasurementOperator(ms, image(), weighting="uniform", primary_beam=beam)
    dirty = operator.dirty()
    first = operator.normal(dirty)
    operator.dirty()[:] = operator.sensitivity()[:] = 0
    ms.rename(ms.with_name("moved.ms"))
    monkeypatch.delattr(route, "make_plan")
    np.testing.assert_array_equal(operator.normal(operator.dirty()), first)
    assert operator.sensitivity().all()


def test_an_interrupted_pass_leaves_no_sample_weighted_twice(ms, monkeypatch):
    options = {"weighting": "uniform", "primary_beam": "cos:2"}
    expected = MeasurementOperator(ms, image(), **options).dirty()
    operator = MeasurementOperator(ms, image(), **options)
    apply = ImagingWeights.apply

    def interrupted(*arguments):
        apply(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(ImagingWeights, "apply", interrupted)
        operator.dirty()
    np.testing.assert_array_equal(operator.dirty(), expected)


def test_bad_input_is_named(ms):
    operator = MeasurementOperator(ms, image())
    ones = np.ones((1, 1, 32, 32))
    for pixels, message in (ones[0], "shape"), (1j * ones, "real"), (np.nan * ones, "1024 are not"):
        with pytest.raises(ValueError, match=message):
            operator.normal(pixels)
    with pytest.raises(TypeError, match="did you mean primary_beam"):
        MeasurementOperator(ms, image(), primary_bean="airy")
    change(ms, "FLAG", np.ones_like)
    with pytest.raises(ValueError, match="nothing to image"):
        operator.normal(ones)
