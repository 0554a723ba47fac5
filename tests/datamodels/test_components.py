"""Components add, and keep their flux and their shape on either mesh."""

import numpy as np
import pytest

from builders import small_sky
from rascil_hvox.datamodels.components import Components


def test_components_add_only_where_pixel_and_width_are_the_same():
    first = Components(pixels=np.array([9, 4]), widths=np.array([0.0, 0.1]), flux=np.array([[[1.0, 2]], [[3, 4]]]))
    second = Components.points(np.array([4, 9]), np.array([[[10.0, 20]], [[30, 40]]]))
    total = first + second
    assert total.pixels.tolist() == [4, 4, 9]
    assert total.widths.tolist() == [0, 0.1, 0]
    assert total.flux[:, 0].tolist() == [[10, 2, 21], [30, 4, 43]]


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_a_gaussian_is_drawn_with_its_spectrum_and_its_width(mesh):
    sky = small_sky(mesh)
    pixel = sky.nearest(np.array([[0.03, 0.04, np.sqrt(1 - 0.05**2)]]))
    image = Components(pixels=pixel, widths=np.array([0.03]), flux=np.array([[[2.0]], [[5.0]]])).image(sky)
    np.testing.assert_allclose(image.sum(axis=2), [[2], [5]], rtol=1e-6)  # It is drawn in float32.
    distance2 = ((sky.lmn(np.arange(sky.size)) - sky.lmn(pixel)) ** 2).sum(axis=1)
    sigma = np.sqrt(np.average(distance2, weights=image[0, 0]) / 2)
    assert sigma * np.sqrt(8 * np.log(2)) == pytest.approx(0.03, rel=1e-3)
