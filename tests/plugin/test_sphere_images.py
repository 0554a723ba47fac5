"""RASCIL's other functions of images on a HealpixImage, through the mock."""

from types import SimpleNamespace

import h5py
import healpy
import matplotlib
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.special import jv

from builders import CENTRE, image, visibility
from mock_rascil import IMAGE_FUNCTIONS
from rascil_hvox import create_healpix_image, invert_hvox, predict_hvox, read_hdf5_image, read_image
from reference import C

MIDDLE = SkyCoord(*CENTRE, unit="rad")
ASIDE = SkyCoord(19.3, -42.1, unit="deg")


def disc(**options):
    return create_healpix_image(128, centre=MIDDLE, fov="20deg", **options)


def positions(sky):
    return SkyCoord(*healpy.pix2ang(128, sky["pixel"].values, lonlat=True), unit="deg", frame=sky.attrs["frame"])


def component(direction=ASIDE, flux=((2.0,),), frequency=(1e8,), frame="stokesI"):
    return SimpleNamespace(
        direction=direction, flux=np.array(flux), frequency=frequency, polarisation_frame=frame, shape="Point"
    )


def test_calls_on_an_image_are_untouched(rascil):
    grid = image()
    for name in " ".join(IMAGE_FUNCTIONS.values()).split():
        argument = [(grid, 1)] if name == "sum_invert_results" else grid
        said, given = getattr(rascil, name)(argument)
        assert (said, given is argument) == ("theirs", True)


def test_refusals_say_what_to_use(rascil):
    for call, remedy in (
        (lambda: rascil.smooth_image(disc()), "use restore_cube"),
        (lambda: rascil.radler_deconvolve_list([disc()], [disc()]), "use deconvolve_list"),
        (lambda: rascil.image_raster_iter(disc(), facets=2), "pass facets=1"),
        (lambda: rascil.insert_skycomponent(disc(), component(), "Lanczos"), 'use "Nearest"'),
        (lambda: rascil.create_vp_generic(create_healpix_image(1)), "pointingcentre="),
    ):
        with pytest.raises(ValueError, match=remedy):
            call()


def test_weighting_sees_a_grid_of_the_same_field_and_pixels(rascil):
    _, _, grid = rascil.weight_visibility(visibility(), disc(frequency=[1e8, 1.1e8]))
    cell = healpy.nside2resol(128)
    np.testing.assert_allclose(np.diff(grid["x"]), cell)
    assert grid.sizes["x"] * cell == pytest.approx(2 * np.sin(np.radians(10)), abs=2 * cell)
    assert grid["frequency"].values.tolist() == [1e8, 1.1e8]


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
def test_a_component_goes_to_its_pixel_with_its_spectrum(rascil, frame):
    sky = disc(frame=frame, frequency=[1e8, 1.5e8], polarisation_frame="stokesIQUV")
    source = component(flux=[[2.0], [4.0]], frequency=[1e8, 2e8])
    with pytest.warns(UserWarning, match="1 of 3 components lie outside"):
        assert rascil.insert_skycomponent(sky, [source, source, component(SkyCoord(0, 0, unit="deg"))]) is sky
    place = ASIDE.transform_to(frame).spherical
    pixel = healpy.ang2pix(128, place.lon.deg, place.lat.deg, lonlat=True)
    assert sky["pixels"].sel(pixel=pixel).values.tolist() == [[4, 0, 0, 0], [6, 0, 0, 0]]
    assert sky["pixels"].sum() == 10


def test_a_component_is_restored_between_pixels(rascil):
    sky = disc()
    rascil.restore_skycomponent(sky, component(), {"bmaj": 2, "bmin": 2, "bpa": 0})
    expected = 2 * 0.5 ** positions(sky).separation(ASIDE).deg ** 2
    np.testing.assert_allclose(sky["pixels"].data[0, 0], expected, atol=1e-4)
    assert (sky.attrs["clean_beam"]["bmaj"], sky["bmin"].item()) == (2, 2)


def test_a_dish_beam_is_an_airy_pattern_that_scales_components(rascil):
    beam = rascil.create_vp_generic(disc(), pointingcentre=ASIDE, diameter=20.0, blockage=0.0)
    x = np.pi * 20 * 1e8 / C * np.sin(positions(beam).separation(ASIDE).rad)
    np.testing.assert_allclose(beam["pixels"].data[0, 0], jv(0, x) + jv(2, x), atol=1e-12)
    given = [component(positions(beam)[100]), component(SkyCoord(0, 0, unit="deg"))]
    seen = rascil.apply_beam_to_skycomponent(given, beam)
    assert [each.flux.item() for each in seen] == [2 * beam["pixels"].data[0, 0, 100], 0]
    assert given[0].flux.item() == 2
    assert rascil.apply_beam_to_skycomponent(seen[0], beam, inverse=True).flux.item() == pytest.approx(2)


class Snapshots:
    """Groups as RASCIL's Visibility does, whatever the release of xarray."""

    def __init__(self, vis):
        self.parts = [vis.isel(time=[k]) for k in range(vis.sizes["time"])]

    def groupby(self, group, squeeze):
        return enumerate(self.parts)


def test_invert_weights_each_time_by_its_beam_and_the_mask(rascil):
    snapshots = Snapshots(visibility())
    random = np.random.default_rng(0)
    mask, *beams = (disc() for _ in range(4))
    for each in mask, *beams:
        each["pixels"].data[:] = random.random(each["pixels"].shape)
    beam_at = {part["time"].item(): beam for part, beam in zip(snapshots.parts, beams, strict=True)}
    responses = np.array([beam["pixels"].data * mask["pixels"].data for beam in beams])
    sums = [invert_hvox(part, mask, normalise=False) for part in snapshots.parts]
    total = sum(response * dirty["pixels"].data for response, (dirty, _) in zip(responses, sums, strict=True))
    weights = sum(response**2 * sumwt for response, (_, sumwt) in zip(responses, sums, strict=True))

    def invert(**keywords):
        results = rascil.skymodel_calibrate_invert(
            snapshots, rascil.SkyModel(disc(), mask), get_pb=lambda vis, _: beam_at[vis["time"].item()], **keywords
        )
        return [result["pixels"].data for result in results]

    np.testing.assert_allclose(invert(normalise=False), [total, weights], atol=1e-10)
    np.testing.assert_allclose(invert()[0], total / weights.max(), atol=1e-10)
    with pytest.raises(ValueError, match="what get_pb returns"):
        rascil.skymodel_calibrate_invert(snapshots, rascil.SkyModel(disc()), get_pb=lambda *_: image())


def test_blank_pixels_do_not_silence_a_sky_model(rascil):
    sky = disc()
    sky["pixels"].data[..., :2] = np.nan, 3
    predicted = rascil.skymodel_predict_calibrate(visibility(), rascil.SkyModel(sky))
    assert predicted["vis"].equals(predict_hvox(visibility(), sky)["vis"])
    behind = rascil.SkyModel(sky, components=[component(SkyCoord(195, 40, unit="deg"))])
    with pytest.raises(ValueError, match="over 90 degrees"):
        rascil.skymodel_predict_calibrate(visibility(), behind)


def test_files_hold_the_whole_image(rascil, tmp_path):
    sky = disc(frequency=[1e8, 1.3e8], frame="galactic", polarisation_frame="stokesIQ")
    sky["pixels"].data[:] = np.random.default_rng(0).normal(size=sky["pixels"].shape)
    sky = rascil.restore_cube(sky, clean_beam={"bmaj": 2, "bmin": 1, "bpa": 10})
    (tmp_path / "sky.fits").touch()
    rascil.export_image_to_fits(sky, fitsfile=tmp_path / "sky.fits")
    assert read_image(tmp_path / "sky.fits").identical(sky)
    with h5py.File(tmp_path / "sky.h5", "w") as file:
        assert rascil.convert_hdf_to_image(rascil.convert_image_to_hdf(sky, file.create_group("Image0"))).identical(sky)
    assert read_hdf5_image(tmp_path / "sky.h5").identical(sky)


def test_show_image_marks_a_component_on_its_pixel(rascil):
    matplotlib.use("Agg")
    sky = rascil.insert_skycomponent(disc(frame="galactic"), component())
    figure = rascil.show_image(sky, title="a title", components=[component()])
    axes = figure.axes[0]
    x, y = np.rint(axes.lines[-1].get_xydata()[0]).astype(int)
    assert (axes.images[0].get_array()[y, x], axes.get_title()) == (2, "a title")
    matplotlib.pyplot.close(figure)
