"""Small Datasets and MeasurementSets of our own."""

import os
import resource
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from casacore.tables import table

from rascil_hvox import create_healpix_image
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import FRAMES
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.visibility import make_configuration, make_visibility
from rascil_hvox.simulation import generate_array, simulate_measurement_set
from reference import C, noise

CENTRE = np.radians(15.0), np.radians(-45.0)
# The keywords that keep every socket of a LocalCluster on this machine.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def visibility(frame="stokesI", frequency=(1e8,), centre=CENTRE, antennas=9, times=3, scale=60.0, seed=0):
    """Random uvw, data and weights; autocorrelations have no baseline and no weight."""
    random, frequency = np.random.default_rng(seed), np.array(frequency, float)
    cross = np.not_equal(*np.triu_indices(antennas))
    shape = times, len(cross), len(frequency), len(FRAMES[frame])
    location = EarthLocation.from_geocentric(6.4e6, 0, 0, "m")
    return make_visibility(
        time=5e9 + np.arange(times),
        integration_time=np.ones(times),
        frequency=frequency,
        channel_bandwidth=np.full(len(frequency), 1e5),
        uvw=random.normal(0, scale, (*shape[:2], 3)) * cross[:, None],
        vis=noise(random, *shape),
        weight=random.uniform(0.5, 2, shape) * cross[:, None, None],
        flags=np.zeros(shape),
        polarisation_frame=frame,
        phasecentre=SkyCoord(*centre, unit="rad"),
        configuration=make_configuration(
            "test", location, "", "linear", names=list(map(str, range(antennas))), diameter=np.full(antennas, 30.0)
        ),
    )


def uvw_of(vis):
    """Wavelengths, in the order of vis["vis"][..., p].ravel()."""
    return (vis["uvw"].values[:, :, None] * vis["frequency"].values[:, None] / C).reshape(-1, 3)


def image(shape=(32, 32), cell=0.005, frame="stokesI", frequency=(1e8,), centre=CENTRE):
    planes = Planes(np.array(frequency, float), FRAMES[frame])
    return make_image(np.zeros(planes.shape + shape), SinGeometry.centred(shape, cell, centre), planes)


SOURCES = np.array([[0.03, -0.02, 0], [-0.05, 0.04, 0], [0, 0, 0]])
SOURCES[:, 2] = np.sqrt(1 - (SOURCES**2).sum(axis=1))
FLUX = np.array([[3.0, 2, 1], [0.5, -0.3, 0], [-0.4, 0.2, 0.1], [0.2, 0.6, -0.1]])
FREQUENCY = np.array([1.0e8, 1.02e8, 1.04e8, 1.06e8])


def measurement_set(path, centre=CENTRE, frequency=FREQUENCY, correlations=FRAMES["linear"], flux=FLUX, **options):
    """Three polarised sources, 45 baselines and 4 times."""
    simulate_measurement_set(
        path,
        generate_array(10, 120),
        centre,
        [-2, -1, 0.5, 2],
        np.asarray(frequency),
        SOURCES,
        flux,
        correlations=correlations,
        diameter=30,
        **options,
    )
    return path


def edit(path, subtable=""):
    return table(f"{path}/{subtable}" if subtable else str(path), readonly=False, ack=False)


def column(path, name, subtable=""):
    with table(f"{path}/{subtable}" if subtable else str(path), ack=False) as opened:
        return opened.getcol(name)


def change(path, name, function, subtable=""):
    """Replace a column by a function of it, or by what the function does to it in place."""
    with edit(path, subtable) as opened:
        values = opened.getcol(name)
        result = function(values)
        opened.putcol(name, values if result is None else result)


def pixels(path):
    """Of a SIN FITS file, as (stokes, frequency, y, x)."""
    return fits.getdata(path).astype(float)


def small_sky(mesh):
    """About 0.3 radians across, in pixels of about 0.005."""
    disc = create_healpix_image(256, centre=SkyCoord(*CENTRE, unit="rad"), fov=0.3)
    return sky_of(image((64, 64)) if mesh == "sin" else disc)


@contextmanager
def fatal_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


@contextmanager
def largest_file(nbytes):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (nbytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def open_files(folder):
    """The sizes of the files with no name that this process has open in a folder, or below it."""
    sizes = []
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.readlink(link).startswith(f"{folder}/") and not link.stat().st_nlink:
                sizes.append(link.stat().st_size)
    return sizes
