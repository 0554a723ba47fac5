"""What `predict_into` takes for a model, and what it says of one that does not suit the data."""

import gzip

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from builders import change, column, fatal_warnings
from rascil_hvox import create_healpix_image, predict_into, write_image
from rascil_hvox.io.source_lists.beam_comment import beam_comment
from reference import error
from surveys import Snapshot, pixel_vectors, scattered_array, write_snapshots

ARRAY = scattered_array(5, 20)
NSIDE = 8


@pytest.fixture(scope="module")
def snapshots():
    first = Snapshot.at(0, ARRAY)
    return [first, Snapshot.at(3, ARRAY, first.centre)]


@pytest.fixture
def ms(tmp_path, snapshots):
    return write_snapshots(tmp_path / "a.ms", ARRAY, snapshots, np.array([1e8]), np.zeros((2, 10, 1)))


def source_list(path, directions, flux, comment=""):
    ra, dec = healpy.vec2ang(np.array(directions), lonlat=True)
    lines = [f"s{k}, POINT, {ra[k]:.10f}deg, {dec[k]:.10f}deg, {each}" for k, each in enumerate(flux)]
    path.write_text("\n".join(["Format = Name, Type, Ra, Dec, I", comment, *lines]))
    return path


def sphere(directions, flux, **attrs):
    """With the sources moved to their pixels."""
    model = create_healpix_image(NSIDE)
    model["pixels"].values[0, 0, healpy.vec2pix(NSIDE, *np.transpose(directions))] = flux
    model.attrs |= attrs
    return model


def high_pixels(snapshots):
    return pixel_vectors(NSIDE, healpy.query_disc(NSIDE, snapshots[0].centre, 0.2)[:3])


def summed(snapshots, directions, flux):
    return np.concatenate([each.fringes(directions, 1e8) @ flux for each in snapshots])


def test_lists_and_images_add(ms, snapshots, tmp_path, hvox):
    directions = high_pixels(snapshots)
    write_image(sphere(directions[:1], [2]), tmp_path / "map.fits.gz")
    lists = [source_list(tmp_path / f"{k}.txt", directions[k : k + 1], [2 + k]) for k in (1, 2)]
    printed = hvox("predict", ms, "--model", lists[0], "--model", tmp_path / "map.fits.gz", "--model", lists[1])
    assert not printed.err
    assert error(column(ms, "MODEL_DATA")[:, 0, 0], summed(snapshots, directions, [2, 3, 4])) < 1e-4
    predict_into(ms, (sphere(directions[:1], [5], unit=None), lists[0]), model_unit="Jy/pixel")
    assert error(column(ms, "MODEL_DATA")[:, 0, 0], summed(snapshots, directions, [5, 3, 0])) < 1e-4


def test_the_faulty_one_of_several_models_is_named(ms, snapshots):
    good = sphere([snapshots[0].centre], [1])
    with pytest.raises(ValueError, match="model 1 of the list: the model is in Jy/beam"):
        predict_into(ms, [good, good.assign_attrs(unit="Jy/beam")])
    with pytest.raises(TypeError, match="model 1 of the list must be an image"):
        predict_into(ms, [good, good["pixels"].values])
    with pytest.raises(ValueError, match="is empty"):
        predict_into(ms, [])
    with pytest.warns(UserWarning, match="model 0 of the list is in Jy/sr, and is taken to be in Jy/pixel"):
        predict_into(ms, [good.assign_attrs(unit="Jy/sr"), good.assign_attrs(unit=None)], model_unit="Jy/pixel")


def test_a_field_in_any_of_the_images_is_not_outside_the_model(ms, snapshots):
    inside, outside = (
        create_healpix_image(64, centre=SkyCoord(*healpy.vec2ang(towards, lonlat=True), unit="deg")[0], fov=0.05)
        for towards in (snapshots[0].centre, snapshots[1].ground[2])
    )
    predict_into(ms, inside)
    with fatal_warnings():
        predict_into(ms, [outside, inside])
    with pytest.warns(UserWarning, match="outside the sky model"):
        predict_into(ms, [outside, outside])


FOREIGN = {
    "sky.yaml": lambda path: path.write_text("one:\n- ra: 0.0\n  dec: 0.0\n"),
    "calibrate.txt": lambda path: path.write_text("skymodel fileformat 1.1\nsource {\n}\n"),
    "sky.json.gz": lambda path: path.write_bytes(gzip.compress(b"{}")),
    "empty.fits": lambda path: path.touch(),
    "casa.model": lambda path: path.mkdir(),
    "catalogue.fits": lambda path: fits.BinTableHDU.from_columns([fits.Column("RA", "D", array=[0])]).writeto(path),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_foreign_model_is_called_what_it_is(ms, tmp_path, hvox, name):
    FOREIGN[name](tmp_path / name)
    hvox("predict", ms, "--model", tmp_path / name, fails=f"{name}: this is not a source list or a FITS image")


def test_a_damaged_model_keeps_its_own_error(ms, snapshots, tmp_path, hvox):
    write_image(sphere([snapshots[0].centre], [1]), tmp_path / "cut.fits")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "cut.fits").read_bytes()[:7000])
    hvox("predict", ms, "--model", tmp_path / "cut.fits", fails="cut short")
    hvox("predict", ms, "--model", source_list(tmp_path / "a.txt", [[1, 0, 0]], ["x"]), fails="line 3")


@pytest.mark.parametrize("kind", ["list", "image"])
def test_flux_below_the_horizon_draws_a_warning_when_it_matters(ms, snapshots, tmp_path, kind):
    east, _, up = snapshots[0].ground
    setting = np.sin(0.3) * up - np.cos(0.3) * east  # It is up at the first time, and down at the second.

    def model(flux):
        return source_list(tmp_path / "a.txt", [up, setting], flux) if kind == "list" else sphere([up, setting], flux)

    with pytest.warns(UserWarning, match=r'25\.0% of the flux of .* below the horizon.*min_elevation="0deg"'):
        predict_into(ms, model([3, -1]))
    with fatal_warnings():
        predict_into(ms, model([3, 1e-4]))
        predict_into(ms, model([0, 0]))
        predict_into(ms, model([3, 1]), min_elevation="0deg")
        change(ms, "TIME", lambda time: time + 43200)  # The UVW now belie the times, so no horizon can be placed.
        predict_into(ms, model([3, 1]))


@pytest.mark.parametrize("kind", ["list", "image"])
@pytest.mark.parametrize(
    ("label", "options", "warning"),
    [
        ("airy", {}, r"true flux.*\(airy\).*pass primary_beam="),
        ("cos:2, above 5deg", {"min_elevation": "5deg"}, "pass primary_beam="),
        ("above 5deg", {}, "above 5deg.*pass min_elevation="),
        ("above 5deg", {"min_elevation": "5deg"}, None),
        ("a function", {"primary_beam": "cos:2"}, None),
    ],
)
def test_a_model_in_true_flux_asks_for_its_beam(ms, snapshots, tmp_path, kind, label, options, warning):
    sources = [snapshots[0].centre], [1]
    if kind == "list":
        model = source_list(tmp_path / "a.txt", *sources, comment=beam_comment(label))
    else:
        model = sphere(*sources, primary_beam=label)
    with pytest.warns(UserWarning, match=warning) if warning else fatal_warnings():
        predict_into(ms, model, **options)


def test_wscleans_models_in_true_flux_are_known_by_name(ms, snapshots, tmp_path):
    with pytest.warns(UserWarning, match="true flux"):
        predict_into(ms, source_list(tmp_path / "wsclean-sources-pb.txt", [snapshots[0].centre], [1]))
