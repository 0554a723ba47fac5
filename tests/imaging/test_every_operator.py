"""Whatever its response, mesh, model and runner, the operator is the measurement equation and its adjoint.

The snapshots are an hour apart and have two channels, so a beam's patches approximate nothing.
"""

from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from distributed import Client, LocalCluster

from builders import LOOPBACK, change, column
from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import SinSky, sky_of
from rascil_hvox.datamodels.sources import SourceList
from rascil_hvox.gridder import Options
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.beams.beam import PrimaryBeam
from rascil_hvox.imaging.beams.response import BeamResponse, response_of
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.image_model import ImageModel, PixelFlux
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.response import Uniform
from rascil_hvox.imaging.runners import Cluster, parts_of
from rascil_hvox.imaging.source_model import SourceModel
from rascil_hvox.imaging.store import Keeping
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.weighting import Weighting
from reference import error, noise
from surveys import Snapshot, airy, cos2, scattered_array, vectors, write_snapshots

ARRAY = scattered_array(7, 30)
FREQUENCY = np.array([1.0e8, 1.1e8])
PLANES = Planes(np.array([1.05e8]), ("I",))
CENTRE = np.radians(94.0), np.radians(-40.0)
POINTINGS = vectors(SkyCoord([94.0, 99.0], [-40.0, -37.0], unit="deg"))
EPSILON = 1e-10
GROUND_ERROR = 3e-4  # astropy knows UT1 and the pole's motion, and the package does not.


class UnlikeFeeds:
    """A pattern whose X feed sees 1 + l, and whose Y feed sees 1 + m."""

    needs_ground = is_chromatic = False
    is_steady = has_feeds = True

    def power(self, lmn, view, feeds):
        return np.mean([1 + lmn[:, "XY".index(feed)] for feed in feeds or "XY"], axis=0)


def mean_of_feeds(directions, snapshot, frequency):
    east = np.cross([0, 0, 1], snapshot.centre) / np.hypot(*snapshot.centre[:2])
    return 1 + directions @ (east + np.cross(snapshot.centre, east)) / 2


def users_beam(directions, frequency, time):
    return 0.5 + 0.4 * directions[:, 0] * frequency / 1e8


def over_n(directions, *_):
    return 1 / (directions @ POINTINGS[0])


def above(degrees):
    return lambda directions, snapshot, _: directions @ snapshot.ground[2] > np.sin(np.radians(degrees))


class Instrument(NamedTuple):
    response: object  # from a sky
    power: object  # as for `Snapshot.observe`
    tolerance: float = 10 * EPSILON


INSTRUMENTS = {
    "none": Instrument(lambda _: Uniform(), lambda directions, *_: np.ones(len(directions))),
    "1/n": Instrument(Uniform.over_n, over_n),
    "horizon": Instrument(lambda _: response_of(None, "70deg"), above(70)),
    "dipole": Instrument(lambda _: response_of("cos:2", None), cos2, GROUND_ERROR),
    "dish": Instrument(lambda _: response_of("airy", None), airy(12)),
    "function": Instrument(lambda _: response_of(users_beam, None), lambda at, _, hertz: users_beam(at, hertz, None)),
    "feeds": Instrument(lambda _: BeamResponse(PrimaryBeam(UnlikeFeeds(), None)), mean_of_feeds),
}
SKIES = {
    "grid": lambda: SinSky(SinGeometry.centred((18, 20), 0.02, CENTRE)),
    "oblong pixels": lambda: SinSky(replace(SinGeometry.centred((18, 20), 0.02, CENTRE), cell=(0.02, 0.015))),
    "healpix": lambda: sky_of(create_healpix_image(64, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.35)),
}
KINDS = [
    *((name, mesh, "image", "serial") for name in INSTRUMENTS for mesh in ("grid", "healpix") if name != "1/n"),
    *((name, "healpix", "list", "serial") for name in INSTRUMENTS if name != "1/n"),
    *((name, "oblong pixels", "image", "serial") for name in ("none", "1/n", "dish")),
    ("1/n", "grid", "image", "serial"),
    ("none", "grid", "image", "dask"),
    ("dish", "healpix", "image", "dask"),
]


class Data(NamedTuple):
    paths: list
    snapshots: list
    vis: np.ndarray  # Stokes I of every sample, flat
    weight: np.ndarray


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Noise with unequal weights, at two pointings."""
    folder = tmp_path_factory.mktemp("operators")
    random = np.random.default_rng(0)
    tracks = [[Snapshot.at(hours, ARRAY, centre) for hours in (0, 1, 2)] for centre in POINTINGS]
    paths = []
    for number, snapshots in enumerate(tracks):
        path = write_snapshots(folder / f"{number}.ms", ARRAY, snapshots, FREQUENCY, noise(random, 3, 21, 2), 12)
        change(path, "WEIGHT", lambda weight: weight * random.uniform(0.5, 2, (len(weight), 1)))
        paths.append(path)
    vis = np.concatenate([column(path, "DATA")[..., 0] for path in paths]).ravel()
    weight = np.concatenate([column(path, "WEIGHT")[:, 0] for path in paths]).repeat(len(FREQUENCY))
    return Data(paths, [each for track in tracks for each in track], vis.astype(complex), weight.astype(float))


def explicit_matrix(snapshots, directions, power):
    """A, as (sample, pixel)."""
    by_snapshot = [
        np.stack([each.fringes(directions, hertz) * power(directions, each, hertz) for hertz in FREQUENCY], axis=1)
        for each in snapshots
    ]
    return np.concatenate(by_snapshot).reshape(-1, len(directions))


@contextmanager
def dask_cluster():
    """Its workers are threads, which start at once; what they are sent is still pickled."""
    with LocalCluster(n_workers=2, processes=False, protocol="tcp", **LOOPBACK) as cluster, Client(cluster) as client:
        yield Cluster(client)


def as_list(sky, flux):
    x, y, z = sky.icrs_vectors.T
    widths = np.zeros(len(flux))
    return SourceList.of_round(np.arctan2(y, x), np.arcsin(z), widths=widths, coefficients=flux[:, None], reference=1e8)


@pytest.mark.parametrize(("instrument", "mesh", "model", "runner"), KINDS)
def test_it_is_linear_adjoint_repeatable_and_the_explicit_sum(data, instrument, mesh, model, runner):
    sky = SKIES[mesh]()
    response, power, tolerance = INSTRUMENTS[instrument]
    operator = Operator(response(sky), WSCLEAN, Options(epsilon=EPSILON, linear=True))
    inputs = open_inputs(data.paths, DataChoice())
    chunks = [chunk for part in parts_of(inputs, 10**6) for chunk in part.chunks()]
    x, y = np.random.default_rng(1).normal(size=(2, sky.size))

    def forward(flux):
        sky_model = ImageModel(sky, PLANES, flux[None, None]) if model == "image" else SourceModel(as_list(sky, flux))
        return np.concatenate([operator.predict(sky_model, chunk).mean(axis=2) for chunk in chunks]).ravel()

    with dask_cluster() if runner == "dask" else nullcontext() as cluster:
        bound = BoundOperator(
            operator,
            parts_of(inputs, samples=84),
            sky,
            PLANES,
            weighting=Weighting(),
            cluster=cluster,
            keeping=Keeping(max_memory=3e8),
            keeps_plans=True,
        )
        sums = bound.sums("", dirty=quantities.dirty, sensitivity=quantities.sensitivity)
        # The first of these calls makes plans, and the later ones find them kept.
        normal_x, normal_y, normal_both, normal_again = (
            bound.normal(PixelFlux(flux[None, None]), "").ravel() for flux in (x, y, 2 * x - 3 * y, x)
        )
        residuals = bound.residuals(PixelFlux(x[None, None]), "")
    dirty = bound.cube(sums["dirty"]).ravel()
    forward_x = forward(x)

    # A source list's spectra are fitted to its fluxes, so it is linear, and adjoint to an image, only to epsilon.
    rounding = 1e-12 if model == "image" else 10 * EPSILON
    assert error(forward(2 * x - 3 * y), 2 * forward_x - 3 * forward(y)) < rounding
    assert error(normal_both, 2 * normal_x - 3 * normal_y) < 1e-12

    # Predict plans for other sets of rows than the passes do, so the two are adjoint to epsilon.
    size = np.linalg.norm(x) * np.linalg.norm(dirty)
    assert abs(np.vdot(forward_x, data.weight * data.vis).real - x @ dirty) < 10 * EPSILON * size
    assert abs(y @ normal_x - x @ normal_y) < 1e-12 * np.linalg.norm(y) * np.linalg.norm(normal_x)

    np.testing.assert_array_equal(forward(x), forward_x)
    np.testing.assert_array_equal(normal_again, normal_x)

    matrix = explicit_matrix(data.snapshots, sky.icrs_vectors, power)
    adjoint = matrix.conj().T * data.weight
    left = data.vis - matrix @ x
    assert error(forward_x, matrix @ x) < tolerance
    assert error(dirty, (adjoint @ data.vis).real) < tolerance
    assert error(normal_x, (adjoint @ matrix @ x).real) < tolerance
    assert error(bound.cube(sums["sensitivity"]).ravel(), data.weight @ abs(matrix) ** 2) < tolerance
    assert error(residuals.images.ravel(), (adjoint @ left).real) < tolerance
    assert error(residuals.misfit, data.weight @ abs(left) ** 2) < tolerance


@pytest.mark.parametrize("instrument", ["none", "dish"])
def test_samples_keep_their_times_and_antennas(data, instrument):
    sky = SKIES["grid"]()
    operator = Operator(INSTRUMENTS[instrument].response(sky), WSCLEAN, Options())
    (part,) = parts_of(open_inputs(data.paths[0], DataChoice()), 10**6)
    (patch,) = operator.patches(part, sky, PLANES, not_finite=[])
    for name in "time", "antenna1", "antenna2":
        np.testing.assert_array_equal(getattr(patch.batch[0].sampling, name), column(data.paths[0], name.upper()))
