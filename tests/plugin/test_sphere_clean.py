"""RASCIL's deconvolution and restoring on a HealpixImage, through the mock."""

import pickle

import dask
import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE, visibility
from rascil_hvox import create_healpix_image, invert_hvox, predict_hvox, read_image, write_image
from rascil_hvox.plugin import psf as carried
from rascil_hvox.plugin.sphere.images import add_image

DEEP = {"niter": 5000, "fractional_threshold": 1e-3, "gain": 0.2}
FREQUENCY = np.array([0.9e8, 1e8, 1.1e8, 1.2e8])
PLACES = [700, 3000]


def disc(frequency=1e8, **options):
    return create_healpix_image(128, centre=SkyCoord(*CENTRE, unit="rad"), fov="36deg", frequency=frequency, **options)


def observe(sky, frame="stokesI", centre=CENTRE, seed=0):
    """The data, the dirty image and the PSF."""
    empty = visibility(frame, sky["frequency"].values, centre, antennas=30, times=4, scale=35.0, seed=seed)
    vis = predict_hvox(empty, sky, epsilon=1e-5)
    return vis, invert_hvox(vis, sky, epsilon=1e-5), invert_hvox(vis, sky, dopsf=True, epsilon=1e-5)


def points(flux=(2.0, 1.0), **options):
    sky = disc(**options)
    sky["pixels"].data[..., PLACES] = flux
    return sky


def exact_residual(vis, model):
    left = vis.copy(deep=True)
    left["vis"].data -= predict_hvox(vis, model, epsilon=0)["vis"].data
    return invert_hvox(left, model, epsilon=0)[0]["pixels"].data


@pytest.mark.parametrize("algorithm", ["hogbom", "msclean", "mmclean"])
def test_one_call_finds_the_sources_and_returns_the_true_residual(rascil, algorithm):
    vis, (dirty, _), (psf, _) = observe(points())
    psf = pickle.loads(pickle.dumps(psf.copy(deep=True)))
    model, residual = rascil.deconvolve_cube(dirty, psf, algorithm=algorithm, scales=[0, 3, 10], **DEEP)
    assert model.attrs["unit"] == "Jy/pixel"
    np.testing.assert_allclose(residual["pixels"].data, exact_residual(vis, model), atol=1e-4)
    assert abs(residual["pixels"].data).max() < 3e-3
    restored = rascil.restore_cube(model, psf, residual)
    np.testing.assert_allclose(restored["pixels"].data[0, 0, PLACES], [2, 1], rtol=0.01)


def test_rascils_limits_hold(rascil):
    _, (dirty, _), (psf, _) = observe(points())
    peak = dirty["pixels"].data.max()

    def clean(**keywords):
        return [image["pixels"].data for image in rascil.deconvolve_cube(dirty, psf, algorithm="hogbom", **keywords)]

    assert clean(niter=1)[0].sum() == pytest.approx(0.1 * peak)
    assert not clean(niter=0)[0].any()
    assert 0.25 * peak < clean(fractional_threshold=0.3)[1].max() <= 0.3 * peak
    assert 0.4 < clean(threshold=0.5)[1].max() <= 0.5
    assert np.flatnonzero(clean(mask=points((0, 1)))[0]).tolist() == PLACES[1:]
    assert not clean(sensitivity=points((1, 0)))[0][..., PLACES[1]].any()
    lit = dirty["pixel"].values[np.flatnonzero(clean(window_shape="quarter")[0])]
    distance = SkyCoord(*healpy.pix2ang(128, lit, lonlat=True), unit="deg").separation(SkyCoord(*CENTRE, unit="rad"))
    assert 0 < distance.deg.max() < 9


def test_msclean_takes_its_scales_in_pixels(rascil):
    sky = disc()
    vectors = np.transpose(healpy.pix2vec(128, sky["pixel"].values))
    sigma = 3 / 16 * 24 * healpy.nside2resol(128)
    sky["pixels"].data[:] = np.exp(
        -((vectors - healpy.ang2vec(*np.degrees(CENTRE), lonlat=True)) ** 2).sum(axis=1) / (2 * sigma**2)
    )
    _, (dirty, _), (psf, _) = observe(sky)
    left = {
        size: abs(rascil.deconvolve_cube(dirty, psf, scales=[0, size], niter=30, gain=0.5)[1]["pixels"].data).max()
        for size in (0, 24)
    }
    assert left[24] < 0.2 * left[0]


def test_mmclean_gives_each_source_a_polynomial_spectrum(rascil):
    spectra = np.column_stack([2 - 3 * (FREQUENCY / 1e8 - 1), np.ones(4)])
    observed = [observe(points(flux, frequency=frequency)) for flux, frequency in zip(spectra, FREQUENCY, strict=True)]
    dirty, psf = ([each[k][0] for each in observed] for k in (1, 2))
    models, _ = rascil.deconvolve_list(dirty, psf, algorithm="mmclean", nmoment=2, scales=[0], **DEEP)
    found = np.array([model["pixels"].data[0, 0] for model in models])
    np.testing.assert_allclose(found[:, PLACES], spectra, atol=0.02)
    np.testing.assert_allclose(np.diff(found, 2, axis=0), 0, atol=1e-9)
    terms = rascil.calculate_frequency_taylor_terms_from_image_list(models, nmoment=2, reference_frequency=1e8)
    np.testing.assert_allclose([term["pixels"].data[0, 0, PLACES[0]] for term in terms], [2, -3], atol=0.05)

    cube, _ = rascil.deconvolve_cube(
        *map(rascil.image_gather_channels, (dirty, psf)), algorithm="mmclean", nmoment=2, scales=[0], **DEEP
    )
    np.testing.assert_allclose(cube["pixels"].data[:, 0], found, atol=1e-12)


def test_every_polarisation_is_cleaned_and_a_plane_may_be_selected(rascil):
    flux = np.array([[2, 1], [0.3, -0.2], [0, 0.1], [-0.1, 0]])
    sky = points(flux, frequency=FREQUENCY[:2], polarisation_frame="stokesIQUV")
    _, (dirty, _), (psf, _) = observe(sky, "linear")
    model, _ = rascil.deconvolve_cube(dirty.isel(frequency=[1]), psf.isel(frequency=[1]), algorithm="hogbom", **DEEP)
    np.testing.assert_allclose(model["pixels"].data[0][:, PLACES], flux, atol=0.02)


def test_a_sum_over_phase_centres_carries_the_baselines_of_both(rascil):
    sky = points()
    first = observe(sky)
    second = observe(sky, centre=(CENTRE[0] + 0.2, CENTRE[1] - 0.1), seed=1)
    shares = 1, 3
    (dirty, _), (psf, _) = (
        rascil.sum_invert_results(
            [(each[k][0], share * each[k][1]) for each, share in zip((first, second), shares, strict=True)]
        )
        for k in (1, 2)
    )
    model, residual = rascil.deconvolve_cube(dirty, psf, algorithm="hogbom", niter=20)
    weights = [share * each[1][1].item() for each, share in zip((first, second), shares, strict=True)]
    expected = np.average([exact_residual(each[0], model) for each in (first, second)], axis=0, weights=weights)
    np.testing.assert_allclose(residual["pixels"].data, expected, atol=1e-4)


def test_clean_stops_at_the_error_of_baselines_that_are_only_a_sample(rascil, monkeypatch):
    monkeypatch.setattr(carried, "_PLANE_CAPACITY", 200)
    monkeypatch.setattr(carried, "_LEAST_CAPACITY", 200)
    vis, (dirty, _), (psf, _) = observe(points())
    model, _ = rascil.deconvolve_cube(dirty, psf, algorithm="hogbom", **DEEP)
    assert np.flatnonzero(model["pixels"].data).tolist() == PLACES
    assert abs(exact_residual(vis, model)).max() < 0.3


def test_the_fitted_beam_follows_the_psf_and_a_plain_one_has_rascils_angle(rascil):
    _, (dirty, _), (psf, _) = observe(points((0, 1)))
    beam = pickle.loads(pickle.dumps(rascil.fit_psf(psf)))
    restored = rascil.restore_cube(points((0, 1)), clean_beam=beam)
    main_lobe = dirty["pixels"].data > 0.4
    np.testing.assert_allclose(restored["pixels"].data[main_lobe], dirty["pixels"].data[main_lobe], atol=0.03)
    assert restored.attrs["clean_beam"] == beam

    middle = disc()
    position = SkyCoord(*healpy.pix2ang(128, middle["pixel"].values, lonlat=True), unit="deg")
    source = position.separation(SkyCoord(*CENTRE, unit="rad")).argmin()
    middle["pixels"].data[..., source] = 1
    beam.update(bmaj=4, bmin=2, bpa=30)
    distance = position[source].separation(position).deg
    angle = position[source].position_angle(position).rad - np.radians(30)
    expected = 0.5 ** ((distance * np.cos(angle) / 2) ** 2 + (distance * np.sin(angle)) ** 2)
    np.testing.assert_allclose(rascil.restore_cube(middle, clean_beam=beam)["pixels"].data[0, 0], expected, atol=5e-3)


def test_a_psf_is_still_an_ordinary_image_in_files(rascil, tmp_path):
    _, (dirty, _), (psf, _) = observe(points())
    psf.to_netcdf(tmp_path / "psf.nc")
    write_image(psf, tmp_path / "psf.fits")
    assert read_image(tmp_path / "psf.fits").identical(psf)
    with pytest.raises(ValueError, match="do not survive files"):
        rascil.deconvolve_cube(dirty, read_image(tmp_path / "psf.fits"))


def test_what_cannot_be_cleaned_is_refused_by_cause(rascil):
    vis, (dirty, _), (psf, _) = observe(points())
    for images, keywords, cause in (
        ((psf, invert_hvox(vis, psf)[0]), {}, "dopsf=True"),
        ((dirty, invert_hvox(vis, psf, dopsf=True, normalise=False)[0]), {}, "normalise=True"),
        ((dirty.isel(pixel=slice(1, None)), psf), {}, "same HEALPix pixels"),
        ((dirty, psf), {"algorithm": "hogbom-complex"}, "must be one of hogbom"),
        ((dirty, psf), {"scales": [-1]}, "number of pixels"),
    ):
        with pytest.raises(ValueError, match=cause):
            rascil.deconvolve_cube(*images, **keywords)
    with pytest.raises(ValueError, match="no centre"):
        rascil.restore_cube(create_healpix_image(4), clean_beam={"bmaj": 9, "bmin": 8, "bpa": 0})


def test_the_psfs_of_cubes_in_different_bands_are_summed_to_fit_a_beam(rascil):
    low, high = (observe(points(frequency=frequency))[2] for frequency in (FREQUENCY[:2], FREQUENCY[2:]))
    summed, _ = rascil.sum_invert_results([low, high])
    widths = [rascil.fit_psf(psf)["bmaj"] for psf in (high[0], summed, low[0])]
    assert widths[0] < widths[1] < widths[2]


@pytest.mark.parametrize("unit", ["K", "MJy/sr"])
def test_a_brightness_is_never_mixed_with_fluxes(rascil, unit):
    bright = points()
    bright.attrs["unit"] = unit
    for call in (
        lambda: rascil.restore_cube(bright, clean_beam={"bmaj": 1, "bmin": 1, "bpa": 0}),
        lambda: rascil.insert_skycomponent(bright, []),
        lambda: add_image(points(), bright),
        lambda: rascil.deconvolve_list_singlefacet_rsexecute_workflow([], [], [bright]),
    ):
        with pytest.raises(ValueError, match=unit):
            call()


@pytest.mark.parametrize("using_dask", [False, True])
def test_a_workflows_mask_reaches_clean(rascil, using_dask):
    _, (dirty, _), (psf, _) = observe(points())
    rascil.rsexecute.using_dask = using_dask
    dirty, psf, mask = map(rascil.rsexecute.execute(lambda image: image), (dirty, psf, points((0, 1))))
    graph = rascil.deconvolve_list_rsexecute_workflow(
        [dirty], [psf], [], mask=mask, algorithm="hogbom", deconvolve_facets=2
    )
    (model,) = dask.compute(*graph, scheduler="sync")
    assert np.flatnonzero(model["pixels"].data).tolist() == PLACES[1:]


def test_joined_planes_keep_their_residual_where_only_the_highest_is_blank(rascil):
    """A dish's beam narrows with frequency."""
    beam = {"primary_beam": "gaussian:15deg@100MHz", "epsilon": 1e-5}
    sky = disc(FREQUENCY)
    vis = visibility("stokesI", FREQUENCY, CENTRE, antennas=30, times=4, scale=35.0)
    vis["vis"].data[:] = np.random.default_rng(0).normal(size=vis["vis"].shape)
    with pytest.warns(UserWarning, match="horizon"):
        dirty, _ = invert_hvox(vis, sky, **beam)
    psf, _ = invert_hvox(vis, sky, dopsf=True, epsilon=1e-5)
    is_shown = dirty["pixels"].data != 0
    assert is_shown[0].sum() > 1.2 * is_shown[-1].sum()
    model, residual = rascil.deconvolve_cube(dirty, psf, algorithm="mmclean", scales=[0], niter=1)
    np.testing.assert_array_equal(residual["pixels"].data != 0, is_shown)
    assert not model["pixels"].data[..., ~is_shown[-1, 0]].any()
