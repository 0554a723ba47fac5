"""predict_hvox and invert_hvox against the true sky, in the cases where ng is wrong or has no answer."""

import copy

import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from builders import CENTRE, image, uvw_of, visibility
from rascil_hvox import (
    HealpixImage,
    create_healpix_image,
    create_healpix_image_from_visibility,
    invert_hvox,
    predict_hvox,
    resample_image,
    sum_invert_results,
)
from reference import error, explicit_dirty, explicit_vis, healpix_lmn, lmn_about


def check_both_ways(vis, model, lmn, factor=1.0, **options):
    weight, data = vis["weight"].values.ravel(), vis["vis"].values.ravel()
    dirty, sumwt = invert_hvox(vis, model, **options)
    assert sumwt == pytest.approx(weight.sum())
    assert (
        error(dirty["pixels"].values.ravel(), explicit_dirty(uvw_of(vis), weight * data, lmn) * factor / weight.sum())
        < 1e-10
    )
    model["pixels"].values[:] = np.random.default_rng(1).normal(size=model["pixels"].shape)
    exact = explicit_vis(uvw_of(vis), model["pixels"].values.ravel() * factor, lmn)
    assert error(predict_hvox(vis, model, **options)["vis"].values.ravel(), exact) < 1e-10


@pytest.mark.parametrize("divide_by_n", [True, False])
@pytest.mark.parametrize("offset", [(0, 0), (0.1, -0.07)])
@pytest.mark.parametrize(
    ("shape", "reference"), [((32, 32), (17, 17)), ((31, 31), (16, 16)), ((20, 45), (23, 11)), ((16, 16), (-7, 25.5))]
)
def test_every_pixel_is_where_its_wcs_says(shape, reference, offset, divide_by_n):
    centre = np.add(CENTRE, offset)
    model, wcs = image(shape, centre=tuple(centre)), WCS(naxis=2)
    model.attrs["refpixel"][:2] = wcs.wcs.crpix = reference
    wcs.wcs.ctype = ["RA---SIN", "DEC--SIN"]
    wcs.wcs.crval = np.degrees(centre)
    wcs.wcs.cdelt = np.degrees([-0.005, 0.005])
    ra, dec = np.radians(wcs.pixel_to_world_values(*np.indices(shape)[::-1].reshape(2, -1)))
    factor = 1 / lmn_about(ra, dec, *centre)[:, 2] if divide_by_n else 1
    check_both_ways(
        visibility(frequency=[1.1e8, 1e8, 0.9e8]), model, lmn_about(ra, dec, *CENTRE), factor, divide_by_n=divide_by_n
    )


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("kind", ["disc", "sphere", "list"])
def test_healpix_has_no_factor_n(kind, order, frame):
    where = {
        "disc": {"centre": SkyCoord(40, -10, unit="deg"), "fov": "25deg"},
        "sphere": {},
        "list": {"pixels": [77, 3, 12 * 4**20 - 1, 4**20]},
    }
    model = create_healpix_image(
        {"disc": 64, "sphere": 8, "list": 2**20}[kind], order=order, frame=frame, **where[kind]
    )
    check_both_ways(visibility(), model, healpix_lmn(model, *CENTRE))


def test_a_source_of_1_jy_peaks_at_1_far_from_the_centre():
    vis, model = visibility(), create_healpix_image(8)
    model["pixels"].values[0, 0, 5] = 1
    dirty = invert_hvox(predict_hvox(vis, model), model)[0]
    assert (type(dirty), dirty.attrs["unit"], dirty["pixels"].values.argmax()) == (HealpixImage, "Jy/beam", 5)
    assert dirty["pixels"].values.max() == pytest.approx(1, abs=1e-11)


def test_the_psf_of_an_offset_image_peaks_at_its_centre():
    psf = invert_hvox(visibility("linear"), image(frame="stokesIQUV", centre=(0.4, -0.7)), dopsf=True)[0][
        "pixels"
    ].values
    assert psf[0, 0, 16, 16] == pytest.approx(1, abs=1e-11)
    assert not psf[0, 1:].any()


def test_pixels_beyond_the_horizon_are_zero():
    model = image((20, 20), 0.125)
    dirty = invert_hvox(visibility(), model)[0]
    assert np.isfinite(dirty["pixels"].values).all()
    assert (dirty["pixels"].values[0, 0, 10] != 0).tolist() == [False] * 3 + [True] * 15 + [False] * 2


@pytest.mark.parametrize(
    ("frame", "products"),
    [
        ("linear", [12, 3 + 4j, 3 - 4j, 8]),
        ("linearnp", [12, 8]),
        ("circular", [14, 3 - 2j, -3 - 2j, 6]),
        ("circularnp", [14, 6]),
        ("stokesI", [10]),
        ("stokesIQ", [10, 2]),
        ("stokesIV", [10, 4]),
        ("stokesIQUV", [10, 2, 3, 4]),
    ],
)
def test_polarisation_frames(frame, products):
    model = image(frame="stokesIQUV")
    model["pixels"].values[0, :, 16, 16] = 10, 2, 3, 4
    vis = predict_hvox(visibility(frame), model)
    np.testing.assert_allclose(vis["vis"].values[1, 4, 0], products, atol=1e-10)
    stokes = {"linearnp": "stokesIQ", "circularnp": "stokesIV", "linear": "stokesIQUV", "circular": "stokesIQUV"}.get(
        frame, frame
    )
    for wanted in stokes, "stokesI":
        centre = invert_hvox(vis, image(frame=wanted))[0]["pixels"].values[0, :, 16, 16]
        np.testing.assert_allclose(centre, [{"I": 10, "Q": 2, "U": 3, "V": 4}[name] for name in wanted[6:]], atol=1e-10)


def test_stokes_i_predicts_linear_data():
    model = image()
    model["pixels"].values[0, 0, 16, 16] = 2
    np.testing.assert_allclose(
        predict_hvox(visibility("linear"), model)["vis"].values[0, 1, 0], [2, 0, 0, 2], atol=1e-11
    )


def test_flags_that_differ_between_products_hide_anything_and_bias_nothing():
    model = image(frame="stokesIQUV")
    model["pixels"].values[0, :, 9, 20] = 10, 2, 3, 4
    vis = predict_hvox(visibility("linear"), model, divide_by_n=False)
    flags = np.random.default_rng(0).random(vis["flags"].shape) < 0.3
    flags[1, 3] = True
    vis["flags"].values[:] = flags
    vis["vis"].values[flags] = np.nan
    vis["uvw"].values[1, 3] = np.nan
    vis["weight"].values[1, 3] = np.inf
    dirty, sumwt = invert_hvox(vis, model, divide_by_n=False)
    np.testing.assert_allclose(dirty["pixels"].values[0, :, 9, 20], [10, 2, 3, 4], atol=1e-10)
    assert sumwt[0, 0] == pytest.approx(vis["weight"].values[..., 0][~flags[..., 0] & ~flags[..., 3]].sum())


def test_all_flagged_gives_zeros_and_no_weight():
    vis = visibility()
    vis["flags"].values[:] = 1
    dirty, sumwt = invert_hvox(vis, image())
    assert not dirty["pixels"].values.any()
    assert not sumwt.any()


def test_unnormalised_images_and_their_sum():
    first, second, model = visibility(seed=1), visibility(seed=2), create_healpix_image(4)
    raw = [invert_hvox(vis, model, normalise=False) for vis in (first, second)]
    total, sumwt = sum_invert_results([invert_hvox(first, model), None, invert_hvox(second, model)])
    assert sumwt == pytest.approx(raw[0][1] + raw[1][1])
    assert error(total["pixels"].values * sumwt, raw[0][0]["pixels"].values + raw[1][0]["pixels"].values) < 1e-11
    with pytest.raises(ValueError, match="same pixels"):
        sum_invert_results([raw[0], (create_healpix_image(4, order="nested"), sumwt)])


def test_one_plane_takes_any_channel_and_a_cube_refuses_strays():
    vis = visibility(frequency=[3e8])
    xr.testing.assert_equal(
        invert_hvox(vis, image())[0]["pixels"].drop_vars("frequency"),
        invert_hvox(vis, image(frequency=[3e8]))[0]["pixels"].drop_vars("frequency"),
    )
    for planes in [4e8, 4.1e8], [1e8, 1.1e8]:
        for function in invert_hvox, predict_hvox:
            with pytest.raises(ValueError, match="300 MHz is outside"):
                function(vis, image(frequency=planes))


class Slotted(xr.Dataset):
    """Imaging weights in a slot, as some RASCIL releases keep them."""

    __slots__ = ("_imaging_weight",)


def test_arguments_are_unchanged_and_classes_and_imaging_weights_kept():
    plain, model = visibility(), image(centre=(0.3, -0.8)).astype(np.float32)
    vis = Slotted(dict(plain.data_vars), plain.coords, plain.attrs)
    model["pixels"].values[0, 0, 3, 4] = 1
    before = copy.deepcopy(plain), copy.deepcopy(model)
    assert invert_hvox(vis, model)[1] == pytest.approx(plain["weight"].values.sum())
    vis._imaging_weight = 3 * plain["weight"]
    dirty, sumwt = invert_hvox(vis, model, niter=5, algorithm="hogbom", gcfcf=None)
    predicted = predict_hvox(vis, model, nmajor=2)
    assert sumwt == pytest.approx(3 * plain["weight"].values.sum())
    assert (type(predicted), dirty["pixels"].dtype) == (Slotted, np.float32)
    np.testing.assert_array_equal(predicted._imaging_weight, vis._imaging_weight)
    assert predicted.attrs["phasecentre"].separation(plain.attrs["phasecentre"]).rad == 0
    predicted["weight"].values[:] = 0
    xr.testing.assert_equal(plain, before[0])
    xr.testing.assert_equal(model, before[1])


@pytest.mark.parametrize("function", [invert_hvox, predict_hvox])
@pytest.mark.parametrize(
    ("typed", "meant"), [("epsilom", "epsilon"), ("w_term", "do_wstacking"), ("nthreads", "threads")]
)
def test_a_near_miss_of_a_keyword_draws_a_warning(function, typed, meant):
    with pytest.warns(UserWarning, match=f"ignores the keyword '{typed}'; did you mean '{meant}'") as caught:
        function(visibility(), image(), **{typed: 1})
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("function", [invert_hvox, predict_hvox])
def test_rascils_own_keywords_draw_none(function):
    names = "context gridder gcfcf threshold niter wstacking normalise dopsf polarisation_frame do_selfcal max_iter"
    assert function(visibility(), image(), **dict.fromkeys(names.split(), 1))


def test_an_epsilon_beyond_float64_is_served_with_a_warning():
    with pytest.warns(UserWarning, match="1e-12"):
        tight = invert_hvox(visibility(), image(), epsilon=1e-14)[0]
    xr.testing.assert_equal(tight, invert_hvox(visibility(), image())[0])


def test_bad_input_is_named():
    for name, message in (
        ("vis", "visibilities that are NaN"),
        ("weight", "weights that are NaN"),
        ("uvw", "uvw that are NaN"),
    ):
        vis = visibility()
        vis[name].values[0, 1] = np.nan
        with pytest.raises(ValueError, match=message):
            invert_hvox(vis, image())
    with pytest.raises(ValueError, match=r"cannot form Stokes U .* XX YY"):
        invert_hvox(visibility("linearnp"), image(frame="stokesIQUV"))
    with pytest.raises(ValueError, match="no variable 'vis'"):
        invert_hvox(image(), image())
    with pytest.raises(TypeError, match="expected an Image"):
        predict_hvox(visibility(), np.zeros((1, 1, 8, 8)))
    with pytest.raises(ValueError, match="projection"):
        predict_hvox(visibility(), image().assign_attrs(_projection=("RA---TAN", "DEC--TAN")))
    with pytest.raises(ValueError, match="Jy/pixel, Jy/sr or K, not K_CMB"):
        predict_hvox(visibility(), create_healpix_image(1).assign_attrs(unit="K_CMB"))
    with pytest.warns(UserWarning, match="not stated"):
        predict_hvox(visibility(), create_healpix_image(1).assign_attrs(unit=None))


def test_a_template_from_a_visibility_resolves_its_longest_baseline():
    vis = visibility(frequency=[1e8, 1.1e8, 1.2e8, 1.3e8])
    model = create_healpix_image_from_visibility(vis, fov=0.1, nchan=2, polarisation_frame="stokesIQUV")
    pixels_per_fringe = model.attrs["nside"] / np.sqrt(np.pi / 3) / np.linalg.norm(uvw_of(vis), axis=1).max()
    assert 3 <= pixels_per_fringe < 6
    assert model["pixels"].shape[:2] == (2, 4)
    np.testing.assert_allclose(model["frequency"], [1.05e8, 1.25e8])
    assert np.arccos(healpix_lmn(model, *CENTRE)[:, 2].min()) == pytest.approx(0.05, rel=1e-3)


def test_resampling_is_close_and_conserves_a_models_flux():
    vis, grid = visibility(scale=10), image((64, 64), 0.002)
    disc = create_healpix_image(512, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.12, frame="galactic")
    on_grid, on_disc = invert_hvox(vis, grid, divide_by_n=False)[0], invert_hvox(vis, disc)[0]
    assert error(resample_image(on_grid, disc)["pixels"].values, on_disc["pixels"].values) < 2e-3
    back = resample_image(on_disc, grid)["pixels"].values
    assert error(back[..., 14:50, 14:50], on_grid["pixels"].values[..., 14:50, 14:50]) < 2e-3
    assert back[0, 0, 0, 0] == 0
    disc["pixels"].values[0, 0, [100, 900]] = 2, 3
    model = resample_image(disc, grid)
    assert model["pixels"].values.sum() == 5
    assert error(predict_hvox(vis, model)["vis"].values, predict_hvox(vis, disc)["vis"].values) < 0.05


def test_a_model_keeps_its_flux_and_labels_there_and_back():
    centre = SkyCoord(*CENTRE, unit="rad")
    model = create_healpix_image(128, centre=centre, fov=0.1).assign_attrs(polarisation_convention="RASCIL")
    model["pixels"].values[0, 0, 50] = 1
    back = resample_image(resample_image(model, image()), create_healpix_image(2048, centre=centre, fov=0.15))
    assert (back["pixels"].values.sum(), back.attrs["unit"], back.attrs["polarisation_convention"]) == (
        1,
        "Jy/pixel",
        "RASCIL",
    )


def test_circular_conventions_are_chosen_and_labelled():
    vis = visibility("circular")
    model = image(frame="stokesIQUV").assign_attrs(polarisation_convention="IAU", unit="Jy/pixel")
    model["pixels"].values[0, 1, 16, 16] = 1
    with pytest.warns(UserWarning, match="labelled IAU"):
        np.testing.assert_allclose(predict_hvox(vis, model)["vis"].values[0, 1, 0], [0, -1j, -1j, 0], atol=1e-12)
    iau = predict_hvox(vis, model, polarisation_convention="IAU")
    np.testing.assert_allclose(iau["vis"].values[0, 1, 0], [0, 1, 1, 0], atol=1e-12)
    dirty = invert_hvox(iau, model, polarisation_convention="IAU")[0]
    assert dirty["pixels"].values[0, 1, 16, 16] == pytest.approx(1)
    assert (dirty.attrs["polarisation_convention"], dirty.attrs["unit"]) == ("IAU", "Jy/beam")
    assert invert_hvox(iau, image(frame="stokesIQUV"))[0].attrs["polarisation_convention"] == "RASCIL"


def test_the_psf_of_a_facet_peaks_at_its_middle():
    facet = image()
    facet.attrs["refpixel"][:2] = 33, -3
    assert invert_hvox(visibility(), facet, dopsf=True, divide_by_n=False)[0]["pixels"].values[
        0, 0, 16, 16
    ] == pytest.approx(1, abs=1e-11)


def test_cubes_of_other_frequencies_are_not_mixed():
    cube = image(frequency=[1e8, 1.01e8, 2e8]).assign_coords(bandwidth=("frequency", [1e6] * 3))
    assert invert_hvox(visibility(frequency=[1.012e8]), cube)[1].astype(bool).ravel().tolist() == [False, True, False]
    with pytest.raises(ValueError, match="140 MHz is outside"):
        invert_hvox(visibility(frequency=[1.4e8]), cube)
    with pytest.raises(ValueError, match="same pixels and planes"):
        sum_invert_results([(cube, np.ones((3, 1))), (cube.isel(frequency=[2, 1, 0]), np.ones((3, 1)))])


@pytest.mark.parametrize("epsilon", [1e-2, 1e-5])
def test_the_psf_on_a_grid_peaks_at_one_whatever_epsilon(epsilon):
    psf, _ = invert_hvox(visibility(antennas=40), image((128, 128), cell=0.002), dopsf=True, epsilon=epsilon)
    assert psf["pixels"].values.max() == pytest.approx(1, abs=1e-14)


def test_a_complex_model_gives_each_correlation_its_own_plane():
    vis = visibility("linear")
    stokes = image(frame="stokesIQUV")
    stokes["pixels"].values[0, :, 9, 20] = 2, 0.5, 0.3, 0.1
    linear = image(frame="linear").astype(complex)
    linear["pixels"].values[0, :, 9, 20] = 2.5, 0.3 + 0.1j, 0.3 - 0.1j, 1.5
    np.testing.assert_allclose(predict_hvox(vis, linear)["vis"], predict_hvox(vis, stokes)["vis"], atol=1e-10)
    stokes["pixels"].values[0, 3] = 0  # ng drops the imaginary part.
    as_ng = predict_hvox(vis, linear, match_ng=True)
    np.testing.assert_allclose(as_ng["vis"], predict_hvox(vis, stokes)["vis"], atol=1e-10)
