"""A drift scan is weighted on the ground's axes, and a track about its phase centre."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from rascil_hvox import continuum_imaging, create_healpix_image, create_template
from reference import C, error, noise
from surveys import Snapshot, cos2, direct_sums, pixel_vectors, scattered_array, vectors, write_snapshots

ARRAY = scattered_array(12, 10)
FREQUENCY = np.array([6e7])
CENTRE = vectors(SkyCoord(94.0, -27.0, unit="deg"))


def observe(path, hours):
    snapshots = [Snapshot.at(hour, ARRAY, CENTRE) for hour in hours]
    vis = noise(np.random.default_rng(0), len(hours), 66, 1)
    return write_snapshots(path, ARRAY, snapshots, FREQUENCY, vis), snapshots, vis


@pytest.mark.parametrize("options", [{"robust": -1}, {"weighting": "uniform"}, {"taper": "20deg", "min_uv": 1}])
def test_every_snapshot_of_a_day_has_the_same_weight(tmp_path, options):
    path, snapshots, vis = observe(tmp_path / "day.ms", hours=range(0, 24, 3))
    result = continuum_imaging(path, create_healpix_image(32, frequency=6e7), primary_beam="cos:2", **options)
    pixels = np.arange(0, 12 * 32**2, 37)
    _, natural = direct_sums(snapshots, FREQUENCY, vis, pixel_vectors(32, pixels), cos2)
    share = result.sumwt.item() / vis.size
    assert error(result.weight["pixels"].values[0, 0, pixels], share * natural) < 3e-3
    if "taper" in options:
        first, second = np.triu_indices(len(ARRAY), 1)
        length = np.hypot(*(ARRAY[first] - ARRAY[second]).T[:2]) * 6e7 / C
        assert share == pytest.approx(
            np.mean(np.exp(-((np.pi * np.radians(20) * length) ** 2) / np.log(16)) * (length >= 1)), 1e-3
        )


def test_a_tracked_field_keeps_the_weights_that_it_has_without_a_beam(tmp_path):
    path, _, _ = observe(tmp_path / "track.ms", hours=[-2, 0, 2, 4])
    template = create_template(path, fov="50deg")
    beamed, plain = (continuum_imaging(path, template, robust=-1, primary_beam=beam) for beam in ("cos:2", None))
    assert beamed.sumwt == pytest.approx(plain.sumwt, rel=1e-6)
