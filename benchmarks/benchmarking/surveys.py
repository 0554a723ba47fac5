"""The benchmark of an all-sky survey: many snapshots through a primary beam, on to the whole sphere."""

import math
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import ducc0
import healpy
import numpy as np

from rascil_hvox import create_healpix_image, vis2dirty
from rascil_hvox.datamodels import healpix
from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, angles, basis
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.site import DAY
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.gridder import Options
from rascil_hvox.imaging import quantities
from rascil_hvox.imaging.beams.response import response_of
from rascil_hvox.imaging.bound import BoundOperator
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.imaging.sensitivity import true_flux
from rascil_hvox.io.visibilities.formats import open_inputs
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.simulation import simulate_measurement_set, zenith_at

from .commands import usage_of
from .contest import bilinear
from .layouts import Arrays
from .timing import table_header, table_row

_ANTENNAS = 256
_SNAPSHOTS = 100
_EPSILON = 5e-4  # Either gridder's own error is then about 1e-4.
_CHECKED = 200  # pixels
_SOURCES = 30


class Survey(NamedTuple):
    """The innermost stations of the layout, shrunk to an array of dipoles."""

    diameter: float  # metres
    roughness: float  # metres: the scatter of the heights
    frequency: np.ndarray
    finer: int = 1  # ducc0's pixels across one of HEALPix's

    @property
    def nside(self) -> int:
        return healpix.nside_for(self.diameter * self.frequency.max() / SPEED_OF_LIGHT)


SURVEYS = {
    "a station: 38 m, 1 channel at 159 MHz": Survey(38, 0.01, np.array([159e6])),
    "the same, with ducc0's grid 4 times finer": Survey(38, 0.01, np.array([159e6]), finer=4),
    "a core: 200 m, 8 channels at 60 MHz": Survey(200, 0.3, np.linspace(59.65e6, 60.35e6, 8)),
    "an array: 700 m, 8 channels at 60 MHz": Survey(700, 1.0, np.linspace(59.65e6, 60.35e6, 8)),
}


def _beam(cosines: np.ndarray) -> np.ndarray:
    return np.maximum(cosines, 0) ** 2


def _simulate(folder: Path, arrays: Arrays, survey: Survey) -> list[Path]:
    """A file for each snapshot, phased to the zenith, as OVRO-LWA writes them."""
    random = np.random.default_rng(0)
    stations = arrays.stations.stations(math.inf)
    radii = np.hypot(stations[:, 0], stations[:, 1])
    antennas = stations[np.argsort(radii)[:_ANTENNAS]] * survey.diameter / 2 / np.sort(radii)[:_ANTENNAS].max()
    antennas[:, 2] = random.normal(0, survey.roughness, len(antennas))
    sources = random.normal(size=(_SOURCES, 3))
    sources /= np.linalg.norm(sources, axis=1, keepdims=True)
    paths = [folder / f"{number:03d}.ms" for number in range(_SNAPSHOTS)]
    for number, path in enumerate(paths):
        ra, dec = map(float, angles(zenith_at((60000 + number / _SNAPSHOTS) * DAY)))
        lmn = sources @ basis(ra, dec).T
        flux = np.ones(_SOURCES)
        simulate_measurement_set(
            path,
            antennas,
            (ra, dec),
            [0],
            survey.frequency,
            lmn,
            flux,
            correlations=("XX", "YY"),
            noise=1.0,
            beam=_beam,
        )
    return paths


class Snapshot(NamedTuple):
    """As ducc0 takes it."""

    axes: np.ndarray
    uvw: np.ndarray
    vis: np.ndarray  # (row, channel), Stokes I

    @staticmethod
    def of(chunks: list[Chunk]) -> "Snapshot":
        uvw = np.concatenate([chunk.uvw for chunk in chunks]) * [1, 1, -1]
        vis = np.concatenate([chunk.data.mean(axis=2) for chunk in chunks])
        return Snapshot(basis(*chunks[0].phase_centre), uvw, vis)


def _by_ducc(snapshots: list[Snapshot], survey: Survey, threads: int) -> np.ndarray:
    """Each on a grid from horizon to horizon, and read bilinearly above the horizon."""
    size = 2 * ducc0.fft.good_size(math.ceil(survey.finer / healpix.pixel_size(survey.nside)))
    cell = 2 / size
    vectors = np.array(healpy.pix2vec(survey.nside, np.arange(12 * survey.nside**2)))
    numerator, sensitivity = np.zeros((2, vectors.shape[1]))
    grid = {"npix_x": size, "npix_y": size, "pixsize_x": cell, "pixsize_y": cell, "divide_by_n": False}
    for axes, uvw, vis in snapshots:
        dirty = ducc0.wgridder.vis2dirty(
            uvw=uvw, freq=survey.frequency, vis=vis, epsilon=_EPSILON, do_wgridding=True, nthreads=threads, **grid
        )
        heights = np.einsum("i,ik->k", axes[2], vectors)
        above = np.flatnonzero(heights > 0)
        places = np.einsum("ji,ik->jk", axes[:2] / cell, vectors.take(above, axis=1)) + size // 2
        power = _beam(heights[above])
        numerator[above] += power * bilinear(dirty, np.minimum(places, size - 1), threads)
        sensitivity[above] += power**2 * vis.size
    return true_flux(numerator, sensitivity, beam_cut=0.05)


class _InMemory(NamedTuple):
    """A part whose chunks have been read."""

    read: list[Chunk]

    def rows_of_bands(self) -> dict[Band, int]:
        rows: Counter[Band] = Counter()
        for chunk in self.read:
            rows[chunk.band] += len(chunk.uvw)
        return rows

    def chunks(self) -> Iterator[Chunk]:
        return iter(self.read)


def _by_hvox(chunks: list[Chunk], survey: Survey, threads: int) -> np.ndarray:
    """By the command's own operator, without its reading and its PSF."""
    template = create_healpix_image(survey.nside)
    gridding = Options(epsilon=_EPSILON, threads=threads)
    operator = Operator(response=response_of("cos:2", min_elevation=None), convention=WSCLEAN, gridding=gridding)
    bound = BoundOperator(operator, [_InMemory(chunks)], sky_of(template), Planes.of(template), weighting=Weighting())
    sums = bound.sums("imaging", dirty=quantities.dirty, sensitivity=quantities.sensitivity)
    return true_flux(bound.cube(sums["dirty"]), bound.cube(sums["sensitivity"]), beam_cut=0.05)[0, 0]


def _direct_sum(snapshots: list[Snapshot], survey: Survey, pixels: np.ndarray) -> np.ndarray:
    directions = np.transpose(healpy.pix2vec(survey.nside, pixels))
    numerator, sensitivity = np.zeros((2, len(pixels)))
    for axes, uvw, vis in snapshots:
        lmn = directions @ axes.T
        above = lmn[:, 2] > 0
        dirty = vis2dirty(uvw * [1, 1, -1], vis, lmn[above], frequency=survey.frequency, epsilon=0)
        numerator[above] += _beam(lmn[above, 2]) * dirty
        sensitivity += _beam(lmn[:, 2]) ** 2 * vis.size
    return numerator / sensitivity


def _contest(paths: list[Path], survey: Survey, threads: int) -> list[str]:
    """In memory, in two rounds, of which each takes its quicker. The first also compiles."""
    sources = open_inputs(paths, DataChoice())
    files = [[chunk for part in source.parts(1 << 62) for chunk in part.chunks()] for source in sources]
    snapshots = list(map(Snapshot.of, files))
    chunks = [chunk for file in files for chunk in file]
    jobs = [lambda: _by_ducc(snapshots, survey, threads), lambda: _by_hvox(chunks, survey, threads)]
    seconds = np.full(2, np.inf)
    images = []
    for turn, job in enumerate(2 * jobs):
        start = time.perf_counter()
        images.append(job())
        seconds[turn % 2] = min(seconds[turn % 2], time.perf_counter() - start)
    pixels = np.random.default_rng(1).choice(np.flatnonzero(np.isfinite(images[0] + images[1])), _CHECKED)
    exact = _direct_sum(snapshots, survey, pixels)
    errors = [float(np.linalg.norm(image[pixels] - exact) / np.linalg.norm(exact)) for image in images[:2]]
    return ["{:.1f}, {:.1f}".format(*seconds), "{:.0e}, {:.0e}".format(*errors), f"{seconds[0] / seconds[1]:.1f}x"]


def _peak_memory(paths: list[Path], survey: Survey, threads: int) -> float:
    options = f"--out sky --overwrite --fov 360deg --nside {survey.nside} --primary-beam cos:2 --threads {threads}"
    command = [sys.executable, "-m", "rascil_hvox", "image", *map(str, paths), *options.split()]
    return usage_of([*command, "--epsilon", str(_EPSILON)], cwd=paths[0].parent).gigabytes


def all_sky(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header(
        f"{_SNAPSHOTS} snapshots of {_ANTENNAS} antennas",
        "nside",
        "ducc0, hvox (s)",
        "error: ducc0, hvox",
        "ratio",
        f"the command's peak memory for {_SNAPSHOTS // 10} and {_SNAPSHOTS} (GB)",
    )
    for name, survey in SURVEYS.items():
        with tempfile.TemporaryDirectory() as folder:
            paths = _simulate(Path(folder), arrays, survey)
            cells = _contest(paths, survey, threads)
            _peak_memory(paths[:1], survey, threads)  # It compiles.
            peaks = [_peak_memory(some, survey, threads) for some in (paths[::10], paths)]
        yield table_row(name, str(survey.nside), *cells, "{:.2f}, {:.2f}".format(*peaks))
