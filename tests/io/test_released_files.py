"""Files that earlier releases wrote open whole. They are never written again: a later release adds a folder.

Those in released/ are of release 79ee0d0: the restored images and the components of a CLEAN of
`builders.measurement_set`, in Stokes I and V and two frequency planes.

Those in released/05e71b4/ were written by that release, on Python 3.10 with the libraries of .ci/oldest.txt:

healpix-*, result.pickle   a CLEAN of `builders.measurement_set` in two joined planes, through a Gaussian primary beam
                           with beam_cut=0.5. The HDF5 file is by RASCIL 0.7's export_image_to_hdf5, after register().
sin-*                      the same on a SIN grid, in Stokes I and V, not joined, and restored in Kelvin
components.ecsv and        a multiscale CLEAN of those data and a Gaussian source, in two joined planes, with
  sources.txt              fit_spectral_pol=2
sphere.fits                a whole sphere, nested and galactic, of float32 with one blank
*-version-2.fits.gz        cubes of 1000 columns and of 999 planes, filled by the formulae in their test
psf.pickle, beam.pickle    invert_hvox(dopsf=True) of `builders.visibility`, and what fit_psf made of it
dirty.pickle               two results of invert_hvox(primary_beam=...): a beam whose cut hides pixels, and a wide one
grid.pickle                a SinGrid

In each folder, expected.json holds what the release had in memory when it wrote them, or made of them.
"""

import importlib.util
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Table

from builders import CENTRE, FLUX, FREQUENCY, SOURCES, change, column, edit, measurement_set
from rascil_hvox import (
    ContinuumResult,
    HealpixImage,
    SinGrid,
    coadd_products,
    continuum_imaging,
    create_template,
    predict_into,
    read_image,
    read_measurement_set,
    register,
    sum_invert_results,
    write_image,
)
from rascil_hvox.simulation import generate_array, snapshots
from reference import C, explicit_dirty, explicit_vis, gaussian_points, healpix_lmn, lmn_about

FOLDER = Path(__file__).parent / "released"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SECOND = FOLDER / "05e71b4"
RECORDED = json.loads((SECOND / "expected.json").read_text())
PRODUCTS = ("dirty", "psf", "model", "residual", "image", "weight")


@pytest.mark.parametrize("mesh", ["healpix", "sin"])
def test_an_image_keeps_its_pixels_coordinates_and_attributes(mesh):
    image = read_image(FOLDER / f"{mesh}.fits")
    expected = EXPECTED[mesh]
    assert image["pixels"].values.tolist() == expected["pixels"]
    for name, values in expected["coords"].items():
        assert image[name].values.tolist() == (pytest.approx(values, rel=1e-15) if name in "xy" else values), name
    for name, value in expected["attrs"].items():
        found = np.asarray(image.attrs[name]).tolist()
        if name == "beam_forms":  # The file holds one triangle of a matrix that is symmetric to rounding.
            np.testing.assert_allclose(found, value, rtol=1e-12)
        else:
            assert found == (pytest.approx(value, rel=1e-15) if isinstance(value, float) else value), name


def released_observation(path):
    """That release simulated baselines from hour angles alone."""
    measurement_set(path)
    metres = np.concatenate(list(snapshots(generate_array(10, 120), CENTRE[1], [-2, -1, 0.5, 2])))
    turns = (metres[:, None] * FREQUENCY[:, None] / C) @ (SOURCES - [0, 0, 1]).T
    i, q, u, v = np.moveaxis(np.exp(-2j * np.pi * turns) @ FLUX.T, -1, 0)
    change(path, "UVW", lambda _: -metres)
    change(path, "DATA", lambda _: np.stack([i + q, u + 1j * v, u - 1j * v, i - q], axis=-1))
    return path


def test_todays_products_are_the_released_ones(tmp_path):
    """But for one component, which that release put on the second highest pixel of the residual."""
    ms = released_observation(tmp_path / "obs.ms")
    template = create_template(ms, size=(4, 3), scale=0.005, pol="IV", channels_out=2)
    continuum_imaging(ms, template, niter=4).write(tmp_path / "x")
    is_same_plane = np.array([[True, True], [False, True]])
    image = read_image(tmp_path / "x-image.fits")["pixels"].values
    np.testing.assert_allclose(image[is_same_plane], np.array(EXPECTED["sin"]["pixels"])[is_same_plane], atol=1e-5)
    released = Table.read(FOLDER / "components.ecsv")
    today = Table.read(tmp_path / "x-components.ecsv")
    assert today.meta == released.meta
    is_same_row = np.arange(len(released)) != 5
    for name, values in EXPECTED["components"].items():
        assert released[name].tolist() == values
        assert today[name][is_same_row].tolist() == pytest.approx(released[name][is_same_row].tolist(), abs=1e-5)
        assert today[name].unit == released[name].unit
    before = continuum_imaging(ms, template, niter=3).residual["pixels"].values[1, 0]
    second, highest = np.sort(before, axis=None)[-2:]
    assert today["flux"][5] == pytest.approx(0.1 * highest, abs=1e-5)
    assert released["flux"][5] == pytest.approx(0.1 * second, abs=1e-5)


@pytest.mark.parametrize(
    ("module", "kind"),
    [("models.healpix", HealpixImage), ("pipeline.continuum", ContinuumResult), ("gridder.meshes", SinGrid)],
)
def test_pickles_find_their_classes(module, kind):
    assert pickle.loads(f"crascil_hvox.{module}\n{kind.__name__}\n.".encode()) is kind


def assert_same(found, recorded, name):
    if isinstance(recorded, list) and isinstance(recorded[0], dict):
        for beam, recorded_beam in zip(found, recorded, strict=True):
            assert_same(beam, recorded_beam, name)
    elif isinstance(recorded, dict):
        assert found == pytest.approx(recorded, rel=1e-12), name
    elif np.asarray(recorded).dtype.kind == "f":
        assert np.shape(found) == np.shape(recorded), name
        np.testing.assert_allclose(found, recorded, rtol=1e-12, err_msg=name)
    else:
        assert np.asarray(found).tolist() == recorded, name


def assert_labels(image, recorded):
    """A later release may add coordinates and attributes, but may lose only those that were None."""
    for name, values in recorded["coords"].items():
        assert_same(image[name].values, values, name)
    for name, value in recorded["attrs"].items():
        assert_same(image.attrs.get(name), value, name)


def assert_whole(image, name):
    recorded = RECORDED[name]
    assert isinstance(image, HealpixImage) == ("pixel" in recorded["dims"])
    assert list(image["pixels"].dims) == recorded["dims"]
    assert image["pixels"].dtype.name == recorded["dtype"]
    np.testing.assert_array_equal(image["pixels"].values, recorded["pixels"])
    assert_labels(image, recorded)


@pytest.mark.parametrize(
    "file",
    [
        *(f"{mesh}-{product}.fits" for mesh in ("healpix", "sin") for product in ("dirty", "image", "weight")),
        "sphere.fits",
        "healpix-image.hdf5",
    ],
)
def test_an_image_file_opens_whole(file):
    assert_whole(read_image(SECOND / file), Path(file).stem)


@pytest.mark.parametrize("mesh", ["healpix", "sin"])
def test_a_netcdf_file_serves_as_the_image_that_it_was(tmp_path, mesh):
    write_image(xr.load_dataset(SECOND / f"{mesh}-image.nc"), tmp_path / "image.fits")
    assert_whole(read_image(tmp_path / "image.fits"), f"{mesh}-image")


@pytest.mark.parametrize(("mesh", "hdu"), [("healpix", 1), ("sin", 0)])
def test_a_cube_of_format_version_2_keeps_every_plane_and_beam(mesh, hdu):
    path = SECOND / f"{mesh}-version-2.fits.gz"
    assert fits.getval(path, "HVOXFMT", ext=hdu) == 2
    cube = read_image(path)
    recorded = RECORDED[f"{mesh}-version-2"]
    assert_labels(cube, recorded)
    shape = recorded["shape"]
    np.testing.assert_array_equal(cube["pixels"].values, np.arange(np.prod(shape)).reshape(shape) % 251)
    planes = np.arange(shape[0])
    np.testing.assert_array_equal(cube["frequency"].values, 1e8 + 1e5 * planes)
    np.testing.assert_array_equal(cube["bandwidth"].values, 5e4)
    factors = 1 + planes % 7
    assert cube.attrs["clean_beams"] == [{"bmaj": k / 2, "bmin": k / 4, "bpa": 10 * k} for k in factors]
    np.testing.assert_array_equal(cube.attrs["beam_forms"], factors[:, None, None] * [[1, 2, 3], [2, 4, 5], [3, 5, 6]])


def assert_blanks_come_back(prefix, out):
    coadd_products([prefix], out, beam_cut=1e-3)
    assert np.isnan(RECORDED[f"{prefix.name}-dirty"]["pixels"]).any()
    uncut = RECORDED[f"{prefix.name}-uncut"]
    np.testing.assert_allclose(read_image(f"{out}-dirty.fits")["pixels"].values, uncut, rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize("mesh", ["healpix", "sin"])
def test_a_weight_file_gives_back_what_the_dirty_image_held_under_its_blanks(tmp_path, mesh):
    assert_blanks_come_back(SECOND / mesh, tmp_path / "sum")
    for product in "image", "weight":
        summed = read_image(tmp_path / f"sum-{product}.fits")
        assert_same(summed["pixels"].values, RECORDED[f"{mesh}-{product}"]["pixels"], product)
        assert_labels(summed, RECORDED[f"{mesh}-{product}"])


def assert_components(table, name):
    units = {"ra": "deg", "dec": "deg", "flux": "Jy", "frequency": "Hz", "stokes": None, "fwhm": "deg"}
    assert table.meta["frame"] == "icrs"
    for key, values in RECORDED[name].items():
        assert table[key].tolist() == values
        assert table[key].unit == units[key]


def test_a_component_table_keeps_its_gaussians():
    table = Table.read(SECOND / "components.ecsv")
    assert_components(table, "components")
    assert 0 < np.count_nonzero(table["fwhm"]) < len(table)


def test_a_source_list_predicts_the_components_that_it_was_made_of(tmp_path):
    """At the frequencies of the two planes, where the table gives each flux."""
    table = Table(RECORDED["components"])
    frequencies = np.unique(table["frequency"])
    ms = measurement_set(tmp_path / "obs.ms", frequency=frequencies)
    predict_into(ms, SECOND / "sources.txt", epsilon=1e-7)
    expected = np.zeros((len(column(ms, "UVW")), len(frequencies)), complex)
    for row in table:
        centre = lmn_about(np.radians(row["ra"]), np.radians(row["dec"]), *CENTRE)
        lmn, shares = gaussian_points(centre, [np.radians(row["fwhm"]) / np.sqrt(8 * np.log(2))] * 2, steps=21)
        uvw = -column(ms, "UVW") * row["frequency"] / C
        expected[:, frequencies.searchsorted(row["frequency"])] += explicit_vis(uvw, row["flux"] * shares, lmn)
    np.testing.assert_allclose(column(ms, "MODEL_DATA"), expected[..., None] * [1, 0, 0, 1], atol=1e-3)


def test_a_column_that_a_killed_predict_left_is_still_refused(tmp_path):
    """A MeasurementSet is too large to keep, so it is given the keyword that release 05e71b4 wrote."""
    ms = measurement_set(tmp_path / "obs.ms")
    with edit(ms) as table:
        table.putcolkeyword("DATA", "HVOX_UNFINISHED", "field 0; field 1, 2")
    with pytest.raises(ValueError, match=r"incomplete.*field 0 and field 1, 2"):
        read_measurement_set(ms)


def unpickled(name):
    """As `pickle.load`, but it also finds the classes of index that pandas 2 removed. Ours get no such help."""
    return pd.read_pickle(SECOND / f"{name}.pickle")


def test_a_pickled_result_keeps_every_product():
    result = unpickled("result")
    assert type(result) is ContinuumResult
    for product in PRODUCTS:
        assert_whole(getattr(result, product), f"healpix-{product}")
        assert_whole(getattr(result.mfs, product), f"healpix-MFS-{product}")
    assert_components(result.components, "result-components")
    for name, value in RECORDED["result"].items():
        assert_same(getattr(result, name), value, name)


def test_a_pickled_result_writes_its_files(tmp_path):
    unpickled("result").write(tmp_path / "healpix")
    for prefix in "healpix", "healpix-MFS":
        for product in PRODUCTS:
            assert_whole(read_image(tmp_path / f"{prefix}-{product}.fits"), f"{prefix}-{product}")
        assert_blanks_come_back(tmp_path / prefix, tmp_path / f"sum-{prefix}")
    assert_components(Table.read(tmp_path / "healpix-components.ecsv"), "result-components")
    assert (tmp_path / "healpix-sources.txt").read_text() == RECORDED["result"]["source_list"]


def test_the_beams_of_a_pickled_sin_image_follow_its_planes():
    image = unpickled("sin-image")
    assert_whole(image, "sin-image")
    assert image.isel(frequency=[1]).attrs["clean_beam"] == RECORDED["sin-image"]["attrs"]["clean_beams"][1]


def test_a_pickled_grid_is_the_same_grid():
    assert unpickled("grid") == SinGrid((4, 6), 0.01)


def test_pickled_dirty_images_are_still_summed_by_their_primary_beams():
    results = unpickled("dirty")
    for k, (dirty, _) in enumerate(results):
        assert_whole(dirty, f"dirty-{k}")
    summed, _ = sum_invert_results(results)
    assert_same(summed["pixels"].values, RECORDED["dirty-sum"]["pixels"], "the sum")
    alone, _ = sum_invert_results(results[:1])
    assert_same(alone["pixels"].values, RECORDED["dirty-0"]["pixels"], "under its own cut")


@pytest.fixture
def rascil(request):
    """Gives the mock's functions by name, registered."""
    if any(map(importlib.util.find_spec, ("rascil", "ska_sdp_func_python"))):
        pytest.skip("the mock would clash with the real RASCIL")
    get = request.getfixturevalue("install")("1.x")
    register()
    return get


def test_a_pickled_psf_still_cleans_by_its_baselines(rascil):
    psf = unpickled("psf")
    assert_whole(psf, "psf")
    uvw, weight = (np.array(RECORDED["psf-samples"][name]) for name in ("uvw", "weight"))
    lmn = healpix_lmn(psf, *CENTRE)
    response = explicit_dirty(uvw, explicit_vis(uvw, np.ones(1), lmn[[3]]) * weight / weight.sum(), lmn)
    dirty = psf.copy(deep=True)
    dirty["pixels"].values[:] = response
    model, residual = rascil("deconvolve_cube")(dirty, psf, algorithm="hogbom", niter=1, gain=0.5)
    assert np.flatnonzero(model["pixels"].values).tolist() == [3]
    np.testing.assert_allclose(residual["pixels"].values[0, 0], response / 2, atol=1e-4)


@pytest.mark.parametrize(("keyword", "name"), [("psf", "psf"), ("clean_beam", "beam")])
def test_a_pickled_psf_or_fitted_beam_restores_as_it_did(rascil, keyword, name):
    model = unpickled("psf").assign_attrs(unit="Jy/pixel")
    model["pixels"].values[:] = np.arange(model.sizes["pixel"]) == 3
    restored = rascil("restore_cube")(model, **{keyword: unpickled(name)})
    recorded = RECORDED["restored-point"]
    np.testing.assert_allclose(restored["pixels"].values, recorded["pixels"], atol=1e-5)
    np.testing.assert_allclose(restored.attrs["beam_forms"], recorded["attrs"]["beam_forms"], rtol=1e-5)
