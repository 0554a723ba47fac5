"""Resampling, called alone. tests/plugin compares it with images that are made on each mesh."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE
from rascil_hvox import create_healpix_image, resample_image


@pytest.mark.parametrize("unit", ["Jy/pixel", "JY/PIXEL", "Jy/pix"])
def test_a_model_keeps_its_flux_however_its_unit_is_spelt(unit):
    centre = SkyCoord(*CENTRE, unit="rad")
    model = create_healpix_image(128, centre=centre, fov=0.1).assign_attrs(unit=unit)
    model["pixels"].values[0, 0, 50] = 1
    finer = resample_image(model, create_healpix_image(512, centre=centre, fov=0.15))
    assert finer["pixels"].values.sum() == pytest.approx(1)
    assert finer.attrs["unit"] == "Jy/pixel"


@pytest.mark.parametrize(("frequency", "unit"), [([1e8, 2e8], "Jy/beam"), ([1e8], "K")])
def test_planes_that_would_move_in_frequency_draw_a_warning(frequency, unit):
    sky = create_healpix_image(2, frequency=frequency).assign_attrs(unit=unit)
    with pytest.warns(UserWarning, match="template's frequencies"):
        resample_image(sky, create_healpix_image(4, frequency=[1.5 * each for each in frequency]))


@pytest.mark.parametrize(("unit", "janskys"), [("MJy/sr", 1e6), ("K", 2 * 1380.649 * (1e8 / 299792458) ** 2)])
def test_a_brightness_whose_flux_is_conserved_becomes_janskys(unit, janskys):
    sky = create_healpix_image(4).assign_attrs(unit=unit)
    sky["pixels"].values[:] = 1
    coarser = resample_image(sky, create_healpix_image(2), conserve_flux=True)
    assert coarser["pixels"].values.sum() == pytest.approx(4 * np.pi * janskys)
    assert coarser.attrs["unit"] == "Jy/pixel"


def test_a_model_in_true_flux_keeps_the_name_of_its_beam():
    model = create_healpix_image(4).assign_attrs(primary_beam="airy")
    assert resample_image(model, create_healpix_image(2)).attrs["primary_beam"] == "airy"
