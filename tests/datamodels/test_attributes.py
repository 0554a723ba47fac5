"""Under xarray's own operations, sources keep their places, and planes their labels and beams."""

import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord

from builders import CENTRE, image, visibility
from rascil_hvox import create_healpix_image, invert_hvox, predict_hvox, read_image, write_image
from rascil_hvox.datamodels.attributes import Beams, with_beams
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of

FREQUENCY = np.array([1e8, 1.1e8, 1.2e8])
BEAMS = Beams(shapes=np.arange(1.0, 10).reshape(3, 3), forms=np.arange(1.0, 4)[:, None, None] * np.eye(3))


def cube(mesh):
    """Each pixel's value is its own number."""
    if mesh == "healpix":
        centre = SkyCoord(*CENTRE, unit="rad")
        options = {"order": "nested", "frame": "galactic", "polarisation_frame": "stokesIQUV"}
        made = create_healpix_image(64, centre=centre, fov=0.1, frequency=FREQUENCY, **options)
    else:
        geometry = SinGeometry(shape=(9, 12), cell=(0.01, 0.01), centre=CENTRE, reference=(2.0, 7.0))
        made = make_image(np.zeros((3, 4, 9, 12)), geometry, Planes(FREQUENCY, tuple("IQUV")))
    made["pixels"].values[:] = np.arange(made["pixels"].size).reshape(made["pixels"].shape)
    return with_beams(made, BEAMS)


def facts(dataset):
    """By each pixel's value: its ICRS vector, frequency, polarisation and major axis."""
    sky = sky_of(dataset)
    vectors = sky.lmn(np.arange(sky.size)) @ sky.basis
    planes = Planes.of(dataset)
    beams = dataset.attrs["clean_beams"]
    return {
        value: (*vectors[k], planes.frequency[channel], "IQUV".index(planes.polarisation[pol]), beams[channel]["bmaj"])
        for (channel, pol, k), value in np.ndenumerate(sky.values(dataset))
    }


def through_netcdf(dataset, folder):
    dataset.to_netcdf(folder / "image.nc")
    return xr.load_dataset(folder / "image.nc")


def arithmetic(dataset, keep_attrs):
    with xr.set_options(keep_attrs=keep_attrs):
        return 2 * dataset - dataset


def crop(dataset, *slices):
    return dataset.isel(dict(zip(dataset["pixels"].dims[2:], slices, strict=False)))


OPERATIONS = {
    "crop": lambda made, _: crop(made, slice(1, 5), slice(6, 11)),
    "even crop": lambda made, _: crop(made, slice(2, -2), slice(2, -2)),
    "stride": lambda made, _: crop(made, slice(1, None, 3), slice(None, None, 2)),
    "one row": lambda made, _: crop(made, [4], slice(None)),
    "crop twice": lambda made, _: crop(crop(made, slice(1, None), slice(1, None)), slice(2, 6), slice(0, 5)),
    "reversed planes": lambda made, _: made.isel(frequency=slice(None, None, -1)),
    "some planes": lambda made, _: made.sel(frequency=[1.2e8], polarisation=["Q", "U"]),
    "one plane": lambda made, _: made.sel(frequency=1.1e8, polarisation="V"),
    "transposed": lambda made, _: made.transpose(),
    "arithmetic": lambda made, _: arithmetic(made, keep_attrs=True),
    "arithmetic without attributes": lambda made, _: crop(arithmetic(made, keep_attrs=False), slice(3), slice(4, 9)),
    "netcdf": lambda made, folder: through_netcdf(made, folder).isel(frequency=[2, 1]),
    "crop and netcdf": lambda made, folder: through_netcdf(crop(made, slice(2, 6), slice(3, 6)), folder),
}


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_every_value_keeps_its_place_labels_and_beam(tmp_path, mesh, operation):
    wanted = facts(cube(mesh))
    write_image(OPERATIONS[operation](cube(mesh), tmp_path), tmp_path / "image.fits")
    found = facts(read_image(tmp_path / "image.fits"))
    np.testing.assert_allclose(list(found.values()), [wanted[value] for value in found], rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("mesh", ["sin", "healpix"])
def test_the_attributes_of_a_plane_are_its_own(mesh):
    attrs = cube(mesh).sel(frequency=[1.2e8]).attrs
    assert attrs["clean_beam"] == {"bmaj": 7, "bmin": 8, "bpa": 9}
    assert attrs["beam_forms"] == [(3 * np.eye(3)).tolist()]


def test_a_beam_that_the_user_sets_overrules_the_planes_own(tmp_path):
    beam = {"bmaj": 20.0, "bmin": 20.0, "bpa": 0.0}
    write_image(cube("sin").assign_attrs(clean_beam=beam), tmp_path / "smoothed.fits")
    assert read_image(tmp_path / "smoothed.fits").attrs["clean_beams"] == [beam] * 3


def test_a_cut_out_predicts_and_inverts_as_the_whole_does():
    vis = visibility()
    whole = image()
    whole["pixels"].values[0, 0, 25, 5] = 1
    part = {"x": slice(0, 12), "y": slice(20, 32)}
    np.testing.assert_allclose(predict_hvox(vis, whole.isel(part))["vis"], predict_hvox(vis, whole)["vis"], atol=1e-10)
    dirty = invert_hvox(vis, whole)[0].isel(part)
    np.testing.assert_allclose(invert_hvox(vis, whole.isel(part))[0]["pixels"], dirty["pixels"], atol=1e-10)


@pytest.mark.parametrize("keep_attrs", [False, "default"])
def test_the_sum_of_maps_in_different_schemes_is_no_image(keep_attrs):
    with xr.set_options(keep_attrs=keep_attrs), pytest.raises(ValueError, match=r"nside|order"):
        sky_of(create_healpix_image(2) + create_healpix_image(2, order="nested"))


def test_a_cut_out_of_an_image_that_we_did_not_make_draws_a_warning():
    foreign = image()
    foreign["x"].attrs = {}
    with pytest.warns(UserWarning, match="sources have moved"):
        sky_of(foreign.isel(x=slice(10)))
