"""Names stay text, and a file that cannot be read is named."""

import gzip
import re

import h5py
import pytest
import xarray as xr
from astropy.io import fits

from builders import image
from rascil_hvox import create_healpix_image, read_image, resample_image, write_image
from rascil_hvox.io.images.formats import image_hdus
from rascil_hvox.plugin.sphere.table import WRAPPERS

PLAIN = ["Field: 007", "DP.1: 1e5", "1e5", "T", "Barnard's '' star", "a' / b", "50%41 &", "x" * 68, "'" * 34]
OTHERS = ["Région η 天", "caf\udce9", "\ud800", "a\tb\n", " padded ", "it's long & " * 30, "'" * 35, "a" + "'" * 34]
MESHES = pytest.mark.parametrize("sky", [image((4, 4)), create_healpix_image(1)], ids=["sin", "healpix"])


def named(sky, name):
    return sky.assign_attrs(object=name, telescope=name, primary_beam=name)


def names_of(sky):
    return {sky.attrs.get(key) for key in ("object", "telescope", "primary_beam")}


def stored_text(path, key):
    """By the FITS standard: one card of 80 bytes, in which a quote is doubled and trailing spaces do not count."""
    cards = re.findall(".{80}", path.read_bytes()[:5760].decode("latin-1"), re.DOTALL)
    card = next(card for card in cards if card.startswith(f"{key:<8}= "))
    return re.fullmatch(r"'((?:[ -&(-~]|'')*)' *", card[10:])[1].replace("''", "'").rstrip()


@MESHES
@pytest.mark.parametrize("name", PLAIN + OTHERS, ids=ascii)
def test_fits_keeps_any_name(tmp_path, sky, name):
    write_image(named(sky, name), tmp_path / "x.fits")
    assert names_of(read_image(tmp_path / "x.fits")) == {name}
    for key in "OBJECT", "TELESCOP", "PRIMBEAM":
        assert (stored_text(tmp_path / "x.fits", key) == name) == (name in PLAIN)


def as_rascil_writes(sky, group):
    group["data"] = sky["pixels"].values
    group.attrs.update(wcs=image_hdus(image((4, 4)))[0].header.tostring(), polarisation_frame="stokesI")


@MESHES
@pytest.mark.parametrize("name", ["Field: 007", "Région caf\udce9"], ids=ascii)
def test_hdf5_and_netcdf_keep_names(tmp_path, sky, name):
    sky = named(sky, name)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        WRAPPERS["convert_image_to_hdf"](as_rascil_writes, sky, file.create_group("Image0"))
        assert names_of(WRAPPERS["convert_hdf_to_image"](lambda _: image(), file["Image0"])) == {name}
    assert names_of(read_image(tmp_path / "x.h5")) == {name}
    sky.to_netcdf(tmp_path / "x.nc", engine="scipy")
    assert names_of(xr.load_dataset(tmp_path / "x.nc", engine="scipy")) == {name.replace("\udce9", r"\udce9")}


def test_a_name_given_by_other_software_overrules_ours(tmp_path):
    write_image(named(image(), "η Car"), tmp_path / "x.fits")
    fits.setval(tmp_path / "x.fits", "OBJECT", value="Eta Carinae")
    assert names_of(read_image(tmp_path / "x.fits")) == {"Eta Carinae", "η Car"}


@pytest.mark.parametrize(
    ("stored", "name"),
    [
        (b"'Field: 007'", "Field: 007"),
        (b"'it's' / odd", "it's"),
        (b"3C 273", "3C 273"),
        (b"007", "007"),
        (b"T", "T"),
        (b"'R\xe9gion'", "R?gion"),
    ],
)
def test_names_in_the_files_of_other_software(tmp_path, stored, name):
    path = tmp_path / "x.fits"
    write_image(image().assign_attrs(object="x" * 18), path)
    path.write_bytes(path.read_bytes().replace(b"'" + b"x" * 18 + b" '", stored.ljust(21)))
    assert read_image(path).attrs["object"] == name


def test_resampling_keeps_the_images_beam_and_not_the_templates():
    beamed = image().assign_attrs(primary_beam="airy:13.5m")
    assert resample_image(beamed, create_healpix_image(4)).attrs["primary_beam"] == "airy:13.5m"
    assert "primary_beam" not in resample_image(image(), beamed).attrs


@MESHES
def test_a_damaged_file_is_read_or_is_named(tmp_path, sky):
    path = tmp_path / "broken.fits"
    write_image(sky, path)
    whole = path.read_bytes()
    packed = gzip.compress(whole)
    damaged = [packed[:-30], packed[:40] + bytes(20) + packed[60:]]
    for key in b"BITPIX  =", b"NAXIS1  =", b"NCHAN   =", b"POLNAMES=", b"TFORM1  =", b"NSIDE   =", b"HVOXFMT =":
        at = whole.rfind(key) + 10
        if key in whole:
            damaged += [whole[:at] + value.ljust(70) + whole[at + 70 :] for value in (b"'text'", b"1 2", b"7")]
    for content in damaged:
        path.write_bytes(content)
        try:
            read_image(path)
        except (ValueError, OSError) as error:
            assert str(error).count("broken.fits") == 1
    with pytest.raises(FileNotFoundError, match="it is a folder"):
        read_image(tmp_path)
