"""One operator serves the RASCIL functions and the pipeline, and each convention is its stated rules."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE, change, column, image, measurement_set, uvw_of, visibility
from rascil_hvox import (
    continuum_imaging,
    create_healpix_image,
    invert_hvox,
    predict_hvox,
    predict_into,
    read_visibilities,
)
from reference import error, explicit_dirty, grid_lmn


def awkward_visibility(frame="linear"):
    """Unequal weights, some negative; flags that differ between correlations; autocorrelations with weight."""
    vis = visibility(frame, frequency=[1e8, 1.02e8, 1.1e8, 1.12e8])
    random = np.random.default_rng(1)
    vis["weight"].values[:] = random.uniform(-0.2, 3, vis["weight"].shape)
    vis["flags"].values[:] = random.random(vis["flags"].shape) < 0.2
    return vis


def template(mesh):
    if mesh == "sin":
        return image(frame="stokesIQUV", frequency=[1e8, 1.1e8], centre=(0.3, -0.8))
    centre = SkyCoord(*CENTRE, unit="rad")
    return create_healpix_image(128, centre=centre, fov=0.3, frequency=[1e8, 1.1e8], polarisation_frame="stokesIQUV")


@pytest.mark.parametrize("frame", ["linear", "circular"])
@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_rascils_function_and_the_pipeline_agree_under_one_convention(mesh, frame):
    vis = awkward_visibility(frame)
    result = continuum_imaging(vis, template(mesh), epsilon=1e-12, chunk_samples=100)
    dirty, sumwt = invert_hvox(vis, template(mesh), convention="wsclean", divide_by_n=False)
    psf, _ = invert_hvox(vis, template(mesh), dopsf=True, convention="wsclean", divide_by_n=False)
    assert error(dirty["pixels"].values, result.dirty["pixels"].values) < 1e-12
    assert error(psf["pixels"].values[:, 0], result.psf["pixels"].values[:, 0]) < 1e-12
    assert error(sumwt, result.sumwt) < 1e-12
    under_ngs_rules, _ = invert_hvox(vis, template(mesh), divide_by_n=False)
    assert error(under_ngs_rules["pixels"].values, result.dirty["pixels"].values) > 0.1


@pytest.mark.parametrize("convention", ["ng", "wsclean"])
def test_stokes_i_follows_each_conventions_rules(convention):
    vis = awkward_visibility()
    xx_weight, yy_weight = np.moveaxis(vis["weight"].values[..., [0, 3]], -1, 0)
    weight = xx_weight
    if convention == "wsclean":
        is_cross = (vis["antenna1"] != vis["antenna2"]).values[:, None]
        weight = np.maximum(np.minimum(xx_weight, yy_weight), 0) * is_cross
    weight = (weight * ~vis["flags"].values[..., [0, 3]].any(axis=-1)).ravel()
    stokes_i = vis["vis"].values[..., [0, 3]].mean(axis=-1).ravel()
    exact = explicit_dirty(uvw_of(vis), weight * stokes_i, grid_lmn((32, 32), 0.005)[0]) / weight.sum()
    dirty, _ = invert_hvox(vis, image(), convention=convention, divide_by_n=False)
    assert error(dirty["pixels"].values.ravel(), exact) < 1e-12


def test_a_file_and_a_visibility_get_the_same_prediction(tmp_path):
    ms = measurement_set(tmp_path / "obs.ms", correlations=["RR", "RL", "LR", "LL"])
    change(ms, "DATA", np.zeros_like)
    model = image(frame="stokesIQUV", centre=(0.3, -0.8))
    model["pixels"].values[:] = np.random.default_rng(0).normal(size=model["pixels"].shape)
    predict_into(ms, model, model_unit="Jy/pixel", epsilon=1e-12)
    (written,) = read_visibilities(ms, data_column="MODEL_DATA")
    predicted = predict_hvox(written, model, convention="wsclean", divide_by_n=False)
    is_cross = (written["antenna1"] != written["antenna2"]).values
    assert error(written["vis"].values[:, is_cross], predicted["vis"].values[:, is_cross]) < 1e-7  # complex64
    assert not column(ms, "DATA").any()
    assert "unit" not in model.attrs
