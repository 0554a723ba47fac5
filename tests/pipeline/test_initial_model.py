"""`initial_model=` is part of every product, and a CLEAN that goes on from it ends where an unbroken one does."""

import math

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from builders import CENTRE, FREQUENCY, change, edit, image
from given_skies import JY_PER_KELVIN, REFERENCE, axes_at, observe, set_data, stokes_sums, towards, values, write_list
from rascil_hvox import MeasurementOperator, continuum_imaging, create_healpix_image, create_template
from reference import error, gaussian_points, grid_lmn, healpix_lmn, noise
from surveys import Snapshot, airy, scattered_array, tangent_axes, vectors, write_snapshots

GRID = {"mesh": "sin", "size": 48, "scale": 0.004}
MASKED = {"auto_mask": 5, "auto_threshold": 1}


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    """Five points and a Gaussian. With less noise, even unbroken CLEANs of so few pixels differ by over 5%."""
    array = scattered_array(20, 150)
    centre = vectors(SkyCoord(94, -40, unit="deg"))
    random = np.random.default_rng(0)
    points = np.column_stack([random.uniform(-0.08, 0.08, (5, 2)), np.ones(5)])
    blob, shares = gaussian_points(np.array([0, 0, 1.0]), (0.015, 0.015), steps=21)
    directions = np.r_[points / np.linalg.norm(points, axis=1, keepdims=True), blob] @ tangent_axes(centre)
    flux = np.r_[np.geomspace(0.1, 2, 5), 8 * shares] * (FREQUENCY[:, None] / REFERENCE) ** -1
    snapshots = [Snapshot.at(hours, array, centre) for hours in (-2, 0, 2, 4)]
    vis = np.array([each.observe(directions, flux, FREQUENCY, airy(5)) for each in snapshots])
    vis += noise(random, *vis.shape)
    return write_snapshots(tmp_path_factory.mktemp("field") / "a.ms", array, snapshots, FREQUENCY, vis, diameter=5)


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        ({"mesh": "sin", "size": 64, "scale": 0.004}, MASKED | {"no_negative": True, "robust": 0}),
        ({"nside": 256, "fov": 0.28}, MASKED | {"multiscale": True, "primary_beam": "airy", "robust": 0}),
        (
            {"mesh": "sin", "size": 64, "scale": 0.004, "channels_out": 2},
            # Other weights would move the frequencies of the list's fit from those of the planes, where it is drawn.
            {
                "auto_threshold": 3,
                "multiscale": True,
                "join_channels": True,
                "fit_spectral_pol": 2,
                "weighting": "natural",
            },
        ),
    ],
    ids=["points", "beam", "joined"],
)
def test_a_clean_that_is_stopped_and_continued_ends_at_the_same_residual(field, tmp_path, pixels, options):
    template = create_template(field, **pixels)
    options = options | {"save_source_list": True}
    whole = continuum_imaging(field, template, niter=10**5, **options)
    stopped = continuum_imaging(field, template, niter=whole.iterations // 5, **options)
    stopped.write(tmp_path / "a")
    assert values(stopped.residual).std() > 1.2 * values(whole.residual).std()
    for name in "a-model.fits", "a-sources.txt":
        made = continuum_imaging(field, template, niter=10**5, initial_model=tmp_path / name, **options)
        assert values(made.residual).std() == pytest.approx(values(whole.residual).std(), rel=0.05)
        # Unbroken CLEANs with other gains differ by up to 0.16 of the residual. Measured.
        assert (values(made.image) - values(whole.image)).std() < 0.3 * values(whole.residual).std()
        assert made.components["flux"].sum() == pytest.approx(values(made.model).sum(), rel=1e-4)
    assert len(made.components) < 1.5 * len(whole.components), "the list's Gaussians have become points"

    # The final model and the final list each account for all that is not in the residual.
    made.write(tmp_path / "b")
    imaging = {
        name: options[name] for name in ("robust", "weighting", "primary_beam", "join_channels") if name in options
    }
    left = MeasurementOperator(field, template, subtract=tmp_path / "b-model.fits", **imaging)
    assert error(left.dirty() / left.sensitivity(), values(made.residual)) < 0.01
    again = continuum_imaging(
        field, template, niter=1, threshold=1e3, initial_model=tmp_path / "b-sources.txt", **imaging
    )
    assert error(values(again.model), values(made.model)) < 1e-5


def left_of(path, model, pixels=GRID, **options):
    """The result of only restoring a model, and the rms of its residual as a share of the dirty image's."""
    result = continuum_imaging(path, create_template(path, **pixels), initial_model=model, **options)
    return result, values(result.residual).std() / values(result.dirty).std()


@pytest.mark.parametrize("offset", [0.085, 0.105], ids=["inside", "outside"])
def test_a_gaussian_across_the_edge_leaves_no_residual(tmp_path, offset):
    centre = towards(0, offset)
    lmn, flux = gaussian_points((centre @ axes_at().T)[0], (0.015, 0.015))
    path = observe(tmp_path / "a.ms", lmn @ axes_at(), flux)
    result, left = left_of(path, write_list(tmp_path / "a.txt", centre, [1.0], sigmas=(0.015, 0.015)))
    assert left < 1e-3
    edge = 23.5 * 0.004
    assert values(result.model).sum() == pytest.approx(
        0.5 + 0.5 * math.erf((edge - offset) / 0.015 / 2**0.5), abs=0.005
    )


def test_a_coarse_map_in_kelvin_that_is_larger_than_the_image_leaves_no_residual(tmp_path):
    """The array resolves most of it out, and would see any seam at the image's edge."""
    sigma = 0.06
    lmn, flux = gaussian_points(np.array([0, 0, 1.0]), (sigma, sigma), steps=81)
    path = observe(tmp_path / "a.ms", towards(0, 0), 0.0)
    stokes = stokes_sums(path, lmn @ axes_at(), 100 * flux * (FREQUENCY[:, None, None] / REFERENCE) ** 2)
    set_data(path, stokes)
    model = create_healpix_image(64, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.7, frame="galactic")

    def brightness(lmn):
        return 100 * np.exp((lmn[:, 2] - 1) / sigma**2) / (2 * np.pi * sigma**2)

    model["pixels"].values[:] = brightness(healpix_lmn(model, *CENTRE)) / (JY_PER_KELVIN * REFERENCE**2)
    model.attrs["unit"] = "K"
    template = create_template(path, **GRID)
    result = continuum_imaging(path, template, initial_model=model)
    assert values(result.residual).std() < 0.02 * values(result.dirty).std()
    assert error(values(result.model).ravel() / 0.004**2, brightness(grid_lmn((48, 48), 0.004)[0])) < 0.01


def test_pixels_outside_the_image_are_subtracted_and_the_rest_restored(tmp_path):
    model = image((96, 96), 0.004, "stokesIQUV").assign_attrs(unit="Jy/pixel")
    flux = np.array([[2.0, 5], [0.5, 1], [-0.3, 2], [0.1, -1]])
    model["pixels"].values[0][:, [50, 90], [44, 10]] = flux
    path = observe(tmp_path / "a.ms", towards([0.016, 0.152], [0.008, 0.168]), flux)
    result, left = left_of(path, model, GRID | {"pol": "IQUV", "channels_out": 2}, niter=10, threshold=0.01)
    assert left < 1e-4
    np.testing.assert_allclose(values(result.image)[:, :, 26, 20], [flux[:, 0]] * 2, atol=1e-3)
    np.testing.assert_allclose(sorted(result.components["flux"]), sorted([*flux[:, 0]] * 2))


@pytest.mark.parametrize("is_x_east", [False, True])
def test_a_parallel_hand_takes_q_as_the_feeds_lie(tmp_path, is_x_east):
    source = towards(0.016, 0.008)
    path = observe(tmp_path / "a.ms", source, np.array([[2.0], [-0.5 if is_x_east else 0.5]]))
    if is_x_east:
        change(path, "MOUNT", lambda mounts: [""] * len(mounts), "ANTENNA")
        with edit(path) as table:
            table.putkeyword("pyuvdata_xorient", "east")
    _, left = left_of(path, write_list(tmp_path / "a.txt", source, [[2.0], [0.5]]), GRID | {"pol": "XX"})
    assert left < 1e-4


@pytest.mark.parametrize(("flux", "message"), [(0.0, "has no flux"), (3.0, "lies wholly outside the image")])
def test_a_model_that_gives_the_image_nothing_draws_a_warning(tmp_path, flux, message):
    directions = towards([0.016, 0.3], [0.008, 0])
    path = observe(tmp_path / "a.ms", directions, np.array([2.0, flux]))
    with pytest.warns(UserWarning, match=message):
        result, _ = left_of(path, write_list(tmp_path / "a.txt", directions[1:], [flux]), niter=999, threshold=1e-3)
    assert values(result.model).sum() == pytest.approx(2, abs=2e-3)


def test_what_lies_outside_the_mask_stays_as_it_is(tmp_path):
    path = observe(tmp_path / "a.ms", towards(0.04, 0.04), 2.0)
    sources = write_list(tmp_path / "a.txt", towards(-0.02, -0.02), [0.1], sigmas=(0.008, 0.008))
    mask = image((48, 48), 0.004)
    mask["pixels"].values[..., 34, 14] = 1
    result, _ = left_of(path, sources, niter=100, mask=mask)
    chords = np.linalg.norm(grid_lmn((48, 48), 0.004)[0] @ axes_at() - towards(-0.02, -0.02), axis=1)
    wanted = 0.1 * np.exp(-0.5 * (chords / 0.008) ** 2) * 0.004**2 / (2 * np.pi * 0.008**2)
    assert error(np.delete(values(result.model), 34 * 48 + 14), np.delete(wanted, 34 * 48 + 14)) < 1e-3
