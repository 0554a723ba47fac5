"""A beam on all the pixels of a sky, and over a band, against its formula."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import SinSky, sky_of
from rascil_hvox.gridder import Options
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.beams import grouping, maps, patterns
from rascil_hvox.imaging.beams.response import response_of
from rascil_hvox.imaging.beams.spectra import Polynomials
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.runners import parts_of
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.weighting import Weighting
from reference import error, noise
from surveys import Snapshot, airy, direct_sums, scattered_array, vectors, write_snapshots

ARRAY = scattered_array(4, 30)
FREQUENCY = np.r_[1000:1100:5, 1150:1200:10] * 1e6
PLANES = Planes(np.array([1.1e9]), ("I",))
CENTRE = SkyCoord(94.0, -40.0, unit="deg")
VIS = noise(np.random.default_rng(0), 1, 6, len(FREQUENCY))
SKIES = {
    "grid": lambda: SinSky(SinGeometry.centred((200, 180), 1.6e-4, (CENTRE.ra.rad + 0.004, CENTRE.dec.rad))),
    "past the horizon": lambda: SinSky(SinGeometry.centred((180, 180), 0.012, (CENTRE.ra.rad + 1, CENTRE.dec.rad))),
    "sphere": lambda: sky_of(create_healpix_image(64)),
}


@pytest.fixture(scope="module")
def snapshot():
    return Snapshot.at(1, ARRAY, vectors(CENTRE))


@pytest.fixture(scope="module")
def parts(tmp_path_factory, snapshot):
    path = write_snapshots(tmp_path_factory.mktemp("maps") / "a.ms", ARRAY, [snapshot], FREQUENCY, VIS, 13.5)
    return parts_of(open_inputs(path, DataChoice()), 10**6)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(maps, "_BLOCK", 17_000)


def patches_of(parts, beam, sky, **options):
    operator = Operator(response_of(beam, None), WSCLEAN, Options(**options))
    return list(operator.patches(parts[0], sky, PLANES, not_finite=[]))


def everywhere(footprint, size):
    power = np.zeros((size, len(FREQUENCY[:2])))
    power[slice(None) if footprint.places is None else footprint.places] = footprint.power(FREQUENCY[:2])[0]
    return power


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("beam", "mesh", "epsilon"),
    [
        ("airy", "grid", 1e-4),
        ("airy", "grid", 1e-10),
        ("airy", "sphere", 1e-4),
        ("gaussian:0.4deg@1GHz", "grid", 1e-4),
        ("cos:2", "sphere", 1e-4),
        ("cos:0.5", "sphere", 1e-4),
        ("cos:2", "past the horizon", 1e-4),
    ],
)
def test_a_map_is_the_beam_in_each_pixels_own_direction(monkeypatch, parts, beam, mesh, epsilon, is_large):
    monkeypatch.setattr(maps, "MOST_HELD_POINTS", 0 if is_large else 10**6)
    sky = SKIES[mesh]()
    patch = patches_of(parts, beam, sky)[0]
    response = patch.operator.response
    made, on_one_thread = (
        everywhere(response.pixel_footprint(patch.view, sky, Options(epsilon=epsilon, threads=threads)), sky.size)
        for threads in (3, 1)
    )
    assert ("icrs_vectors" in vars(sky)) != is_large
    np.testing.assert_array_equal(made, on_one_thread)
    expected = everywhere(response.footprint(patch.view, sky.icrs_vectors), sky.size)
    is_bright = expected.min(axis=1) > 1e-4
    assert abs(made - expected)[is_bright].max() < epsilon / 20
    assert abs(made - expected).max() < 1e-5


def test_a_round_beam_is_evaluated_in_few_directions_and_kept_in_few_bytes(monkeypatch, parts):
    sky = SKIES["sphere"]()
    (patch,) = patches_of(parts, "cos:2", sky, epsilon=1e-3)
    counts = []
    power = patterns.Cosine.power
    monkeypatch.setattr(patterns.Cosine, "power", lambda *each: counts.append(len(each[1])) or power(*each))
    assert 4 * sky.size * 0.99 < patch.gridder.nbytes < 4 * sky.size * 1.5  # A place and a factor, on half the sky.
    assert sum(counts) < sky.size / 10


def test_a_users_function_stays_on_the_callers_thread(parts):
    threads = set()
    sky = SKIES["sphere"]()
    patch = patches_of(parts, lambda *_: threads.add(threading.current_thread()) or 1.0, sky, threads=3)[0]
    assert patch.gridder.nbytes
    assert threads == {threading.current_thread()}


def test_polynomials_are_orthonormal_and_their_nodes_give_a_parabolas_coefficients():
    polynomials = Polynomials.over(FREQUENCY, 3)
    values = np.array([polynomials.at(degree, FREQUENCY) for degree in range(3)])
    np.testing.assert_allclose(values @ values.T / len(FREQUENCY), np.eye(3), atol=1e-12)
    nodes, to_terms = polynomials.quadrature
    np.testing.assert_allclose(to_terms @ nodes**2 @ values, FREQUENCY**2, rtol=1e-12)


def test_on_a_large_image_a_parabola_replaces_several_lines_within_the_tolerance(monkeypatch, parts, snapshot):
    sky = SKIES["grid"]()
    lines = patches_of(parts, "airy", sky)
    monkeypatch.setattr(grouping, "_CURVED_PIXELS", sky.size)
    (patch,) = patches_of(parts, "airy", sky)
    assert len(lines) >= 4
    directions = sky.icrs_vectors[::37]
    expected = np.transpose([airy(13.5)(directions, snapshot, hertz) for hertz in FREQUENCY])
    assert abs(patch.operator.response.footprint(patch.view, directions).power(FREQUENCY)[0] - expected).max() < 1e-3
    operator = replace(patch.operator, gridding=Options(epsilon=1e-4))
    bound = BoundOperator(operator, parts, sky, PLANES, weighting=Weighting())
    sums = bound.sums("", dirty=quantities.dirty, sensitivity=quantities.sensitivity)
    dirty, sensitivity = (bound.cube(sums[name])[0, 0, ::37] for name in ("dirty", "sensitivity"))
    numerator, squares = direct_sums([snapshot], FREQUENCY, VIS, directions, airy(13.5))
    assert error(dirty / sensitivity.max(), numerator / squares.max()) < 1e-3
    assert error(sensitivity / sensitivity.max(), squares / squares.max()) < 1e-5
