"""A drawing holds the model's flux where the model has it."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE, image, small_sky
from given_skies import FWHM, REFERENCE, axes_at, towards, write_list
from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.imaging.drawing import Canvas, draw
from rascil_hvox.imaging.image_model import ImageModel
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.io.source_lists.reading import read_source_list
from reference import error, gaussian_points

PLANES = Planes(np.array([REFERENCE]), ("I",))
MESHES = pytest.mark.parametrize("mesh", ["sin", "healpix"])


def drawn(model, sky, channels=PLANES.frequency):
    return draw(model, Canvas(sky, PLANES, channels, from_stokes=np.eye(1, len(model.polarisation))))


def listed(tmp_path, *arguments, **shape):
    return SourceModel(read_source_list(write_list(tmp_path / "a.txt", *arguments, **shape)))


def moments(directions, flux):
    centroid = flux @ directions / flux.sum()
    offsets = directions - centroid
    return flux.sum(), centroid, (offsets.T * flux) @ offsets / flux.sum()


@MESHES
def test_a_point_keeps_its_flux_and_its_centroid(tmp_path, mesh):
    sky = small_sky(mesh)
    inside, outside = drawn(listed(tmp_path, towards([0.0123, 0.4], [-0.0317, 0]), [2.0, 3.0]), sky)
    flux, centroid, _ = moments(sky.icrs_vectors, inside.image(sky).ravel())
    assert flux == pytest.approx(2)
    assert np.linalg.norm(centroid - towards(0.0123, -0.0317)) < 0.01 * sky.pixel_size
    assert [part.directions.stokes[:, 0].tolist() for part in outside] == [[3]]


@pytest.mark.parametrize(("mesh", "sigmas"), [("sin", (0.02, 0.006)), ("healpix", (0.02, 0.006)), ("all", (0.2, 0.2))])
def test_a_gaussian_keeps_its_flux_and_its_shape(tmp_path, mesh, sigmas):
    sky = sky_of(create_healpix_image(32), CENTRE) if mesh == "all" else small_sky(mesh)
    centre = towards(0, 0.0117)
    inside, outside = drawn(listed(tmp_path, centre, [2.0], sigmas=sigmas, angle=0.6), sky)
    lmn, shares = gaussian_points((centre @ axes_at().T)[0], sigmas, 0.6)
    flux, _, spread = moments(sky.icrs_vectors, inside.image(sky).ravel())
    assert flux == pytest.approx(2, rel=1e-3)
    assert error(spread, moments(lmn @ axes_at(), shares)[2]) < 1e-3
    assert not outside


def test_round_gaussians_on_one_pixel_become_one_component(tmp_path):
    sky = small_sky("sin")
    inside, _ = drawn(listed(tmp_path, towards([0.01, 0.01], [0.02, 0.02]), [2.0, 3.0], sigmas=(0.01, 0.01)), sky)
    assert not inside.pixels.any()
    assert inside.gaussians.pixels.tolist() == [36 * 64 + 30]
    np.testing.assert_allclose([*inside.gaussians.widths, *inside.gaussians.flux.ravel()], [0.01 * FWHM, 5])


def brightness_model(source, brightness):
    lmn = source.lmn(np.arange(source.size))
    flux = brightness(source.icrs_vectors) * source.solid_angles(lmn)
    return ImageModel(source, PLANES, flux[None, None], is_diffuse=True)


@MESHES
@pytest.mark.parametrize("nside", [32, 256, 512])
def test_a_galactic_map_keeps_its_brightness_on_finer_and_coarser_pixels(mesh, nside):
    def brightness(directions):
        return 2 + np.sin(directions @ [5.0, 3, -4])

    sky = small_sky(mesh)
    disc = create_healpix_image(nside, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.7, frame="galactic")
    inside, _ = drawn(brightness_model(sky_of(disc), brightness), sky)
    made = inside.pixels.ravel() / sky.solid_angles(sky.lmn(np.arange(sky.size)))
    assert error(made, brightness(sky.icrs_vectors)) < 1e-3


@MESHES
def test_a_small_fine_map_keeps_its_flux(mesh):
    model = brightness_model(sky_of(image((20, 20), 0.001)), lambda directions: np.ones(len(directions)))
    inside, outside = drawn(model, small_sky(mesh))
    assert inside.pixels.sum() == pytest.approx(20 * 20 * 0.001**2, rel=0.01)
    assert not outside


def test_a_plane_takes_the_mean_of_a_cube_over_its_channels():
    sky = small_sky("sin")
    frequency = 1e8 + 1e6 * np.arange(5)
    flux = np.zeros((5, 1, sky.size))
    flux[:, 0, 100] = [1, 2, 0, 9, 100]
    inside, _ = drawn(ImageModel(sky, Planes(frequency, ("I",)), flux), sky, channels=frequency[:4])
    assert inside.pixels[0, 0, 100] == inside.pixels.sum() == pytest.approx(3)
