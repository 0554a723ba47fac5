"""`plot_image` draws the chosen plane the right way up."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE, image
from rascil_hvox import create_healpix_image, plot_image
from reference import grid_lmn, healpix_lmn


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_a_source_to_the_north_east_is_drawn_up_and_left(mesh):
    if mesh == "sin":
        sky = image((64, 64), frame="stokesIV")
        lmn, _ = grid_lmn((64, 64), 0.005)
    else:
        sky = create_healpix_image(256, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.32, polarisation_frame="stokesIV")
        lmn = healpix_lmn(sky, *CENTRE)
    sky["pixels"].values[0, 1].flat[np.hypot(lmn[:, 0] - 0.08, lmn[:, 1] - 0.04).argmin()] = 7
    (drawn,) = plot_image(sky, pol="V").axes[0].images
    values = drawn.get_array()
    assert drawn.origin == "lower"
    assert values.max() == 7
    np.testing.assert_allclose(np.argwhere(values == 7).mean(axis=0) / values.shape, [0.625, 0.25], atol=0.02)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"channel": 1}, "channel= must be"),
        ({"vmin": 2, "vmax": 1}, "vmin= and vmax="),
        ({"stretch": "sqrt"}, "stretch"),
    ],
)
def test_bad_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        plot_image(image(), **keywords)


def test_a_log_scale_of_a_narrow_range_can_be_read():
    sky = image()
    sky["pixels"].values[:] = np.geomspace(2000, 30000, 32)
    figure = plot_image(sky, stretch="log")
    assert {10000, 20000} <= set(figure.axes[1].get_yticks())


def test_labels_of_a_hemisphere_stand_on_its_pixels():
    """Near the far side of the sky, the projection would pile them up."""
    sky = create_healpix_image(32, centre=SkyCoord(60, -30, unit="deg"), fov="180deg")
    axes = plot_image(sky).axes[0]
    values = axes.images[0].get_array()
    places = np.array([text.get_position() for text in axes.texts]).astype(int)
    assert len(places) > 8
    assert not values.mask[places[:, 1], places[:, 0]].any()
