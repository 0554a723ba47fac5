"""Dishes: pointings make a mosaic, and the beam is evaluated as often as its tolerances need."""

import math

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import rascil_hvox
from builders import change, column
from rascil_hvox import continuum_imaging, create_template
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.imaging.beams.response import BeamResponse
from reference import error
from surveys import Snapshot, airy, cos2, direct_sums, pixel_vectors, scattered_array, vectors, write_snapshots

ARRAY = scattered_array(14, 150)
FREQUENCY = np.linspace(1.0e9, 1.3e9, 24)
POINTINGS = vectors(SkyCoord([94.0, 95.0, 94.5], [-40.0, -40.0, -39.3], unit="deg"))
FLUX = np.array([2.0, 1, 3, 1.5])
DISH = airy(13.5)


def observe(folder, directions):
    snapshots = [
        [Snapshot.at(hours + k / 5, ARRAY, centre) for hours in (-1, 2, 4)] for k, centre in enumerate(POINTINGS)
    ]
    vis = [[each.observe(directions, FLUX, FREQUENCY, DISH) for each in own] for own in snapshots]
    paths = [write_snapshots(folder / f"{k}.ms", ARRAY, snapshots[k], FREQUENCY, vis[k], 13.5) for k in range(3)]
    return paths, [each for own in snapshots for each in own], [each for own in vis for each in own]


@pytest.mark.parametrize("mesh", [{"nside": 2048}, {"mesh": "sin", "size": 120}], ids=["healpix", "sin"])
def test_three_pointings_give_the_direct_sum_and_true_fluxes(tmp_path, mesh):
    (tmp_path / "empty").mkdir()
    template = create_template(observe(tmp_path / "empty", POINTINGS[[0, 0, 0, 0]])[0], fov="2deg", **mesh)
    sky = sky_of(template)
    wanted = vectors(SkyCoord([94.5, 93.4, 95.3, 94.6], [-39.8, -40.2, -40.1, -38.9], unit="deg"))
    pixels = sky.nearest(wanted @ sky.basis.T)
    paths, snapshots, vis = observe(tmp_path, sky.lmn(pixels) @ sky.basis)
    result = continuum_imaging(paths, template, primary_beam="airy", niter=10000, threshold=1e-3, weighting="natural")
    dirty, model = (sky.values(image)[0, 0] for image in (result.dirty, result.model))
    some = np.flatnonzero(np.isfinite(dirty))[::13]
    numerator, sensitivity = direct_sums(snapshots, FREQUENCY, vis, sky.lmn(some) @ sky.basis, DISH)
    assert error(dirty[some], numerator / sensitivity) < 3e-3
    np.testing.assert_allclose(model[pixels], FLUX, rtol=0.01)
    assert abs(np.delete(model, pixels)).sum() < 0.01 * FLUX.sum()


@pytest.fixture
def views(monkeypatch):
    """Those that are gridded."""
    seen = []
    original = BeamResponse.pixel_footprint

    def noting(self, view, *others):
        seen.append(view)
        return original(self, view, *others)

    monkeypatch.setattr(BeamResponse, "pixel_footprint", noting)
    return seen


def source_list(path, ra, dec):
    path.write_text(f"Format = Name, Type, Ra, Dec, I\na, POINT, {ra}deg, {dec}deg, 1\n")
    return path, vectors(SkyCoord([ra], [dec], unit="deg"))


def test_a_wide_band_is_within_its_tolerance_in_few_views(tmp_path, views):
    frequency = np.linspace(1.7e9, 0.9e9, 256)
    snapshots = [Snapshot.at(hours, ARRAY[:4], POINTINGS[0]) for hours in (0, 1, 25)]
    sources, direction = source_list(tmp_path / "sources.txt", 94.0, -40.55)
    vis = [each.observe(direction, 1, frequency, DISH) for each in snapshots]
    path = write_snapshots(tmp_path / "wide.ms", ARRAY[:4], snapshots, frequency, vis)
    rascil_hvox.predict_into(path, sources, primary_beam="airy:13.5m")
    assert abs(column(path, "MODEL_DATA") - column(path, "DATA")).max() < 1e-3
    continuum_imaging(path, create_template(path, fov="3deg", nside=2048), primary_beam="airy:13.5m")
    assert 1 < len(views) <= 32
    assert len({view.time for view in views}) == 1


def test_a_rephased_file_keeps_its_pointing_and_a_gaussian_follows_the_wavelength(tmp_path):
    frequency = np.array([1e9, 2e9])
    snapshot = Snapshot.at(0, ARRAY[:3], POINTINGS[0])
    path = write_snapshots(tmp_path / "moved.ms", ARRAY[:3], [snapshot], frequency, [np.zeros((3, 2))])
    change(path, "DELAY_DIR", lambda _: np.radians([[[94.0, -41.0]]]), "FIELD")
    sources, _ = source_list(tmp_path / "sources.txt", 94.0, -41.5)
    rascil_hvox.predict_into(path, sources, primary_beam="gaussian:60arcmin@1000MHz")
    np.testing.assert_allclose(abs(column(path, "MODEL_DATA")[..., 0]), [[1 / 2, 1 / 16]] * 3, rtol=1e-4)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["forward", "backward"])
def test_a_drift_is_within_its_tolerance_in_few_views(tmp_path, views, order):
    frequency = np.array([6e7])
    snapshots = [Snapshot.at(step / 120, ARRAY[:4] / 10, POINTINGS[0]) for step in range(60)][order]
    sources, direction = source_list(tmp_path / "sources.txt", 20.0, -30.0)
    vis = [each.observe(direction, 1, frequency, cos2) for each in snapshots]
    path = write_snapshots(tmp_path / "drift.ms", ARRAY[:4] / 10, snapshots, frequency, vis)
    assert np.ptp(abs(column(path, "DATA"))) > 0.05
    rascil_hvox.predict_into(path, sources, primary_beam="cos:2")
    assert abs(column(path, "MODEL_DATA") - column(path, "DATA")).max() < 0.005
    template = rascil_hvox.create_healpix_image(32, frequency=6e7)
    result = continuum_imaging(path, template, primary_beam="cos:2")
    assert 1 < len(views) <= math.ceil(60 / 4)
    dirty = result.dirty["pixels"].values[0, 0]
    some = np.flatnonzero(np.isfinite(dirty))[::13]
    numerator, sensitivity = direct_sums(snapshots, frequency, vis, pixel_vectors(32, some), cos2)
    weight = result.weight["pixels"].values[0, 0, some]
    assert abs(weight - sensitivity).max() < 0.01 * sensitivity.max()
    assert abs(dirty[some] * weight - numerator).max() < 0.01 * abs(numerator).max()


def test_a_bright_source_in_a_faint_part_of_the_beam_still_moves_and_sets(tmp_path):
    frequency = np.array([6e7])
    snapshots = [Snapshot.at(step / 12, ARRAY[:4] / 10, POINTINGS[0]) for step in range(24)]
    path = tmp_path / "sources.txt"
    lines = "Format = Name, Type, Ra, Dec, I", "a, POINT, 350deg, 10deg, 1e5", "b, POINT, 80deg, -27deg, 0.01"
    path.write_text("\n".join(lines))
    directions = vectors(SkyCoord([350, 80], [10, -27], unit="deg"))
    heights = [directions[0] @ each.ground[2] for each in snapshots]
    assert heights[0] > 0 > heights[-1]

    def beam(directions, frequency, time):
        return np.where(directions[:, 2] > 0, 1e-3, 1)

    def seen(directions, snapshot, frequency):
        return beam(directions, frequency, None) * (directions @ snapshot.ground[2] > 0)

    vis = [each.observe(directions, [1e5, 0.01], frequency, seen) for each in snapshots]
    data = write_snapshots(tmp_path / "drift.ms", ARRAY[:4] / 10, snapshots, frequency, vis)
    rascil_hvox.predict_into(data, path, primary_beam=beam)
    assert abs(column(data, "MODEL_DATA") - column(data, "DATA")).max() < 0.1
