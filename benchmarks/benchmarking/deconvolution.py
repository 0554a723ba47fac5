"""Benchmark sections on CLEAN."""

import math
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from rascil_hvox import SinGrid, dirty2vis, vis2dirty
from rascil_hvox.datamodels.components import FWHM_PER_SIGMA, Components
from rascil_hvox.datamodels.image import SinGeometry
from rascil_hvox.datamodels.sky import SinSky
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.interface import Limits, Psf
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Options
from rascil_hvox.options.clean import CleanOptions
from rascil_hvox.simulation import snapshots

from .cases import CENTRE
from .commands import Usage, hvox_command, median_usages, observed, require_wsclean, wsclean_command
from .layouts import Arrays
from .observations import Track
from .process import in_new_process
from .skies import EXTENDED, WIDE_BAND, extended_sky, observe_extended, observe_spectra
from .timing import table_header, table_row

_DEEP = "niter 1000000", "mgain 0.8", "auto-mask 4", "auto-threshold 1"
_JOINED = "channels-out 8", "join-channels", "fit-spectral-pol 3"
_BUDGET = 500e6  # bytes


def _run_both(folder: Path, track: Track, threads: int, options: tuple[str, ...]) -> dict[str, Usage]:
    """By the prefix of each one's products."""
    require_wsclean()
    commands = {"WSClean": wsclean_command(track, threads, options), "hvox": hvox_command(track, threads, options)}
    return median_usages(commands, folder)


def _pixels(path: Path) -> np.ndarray:
    return fits.getdata(path).astype(float).squeeze()


def multiscale(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header(
        "multiscale",
        "time (s)",
        "peak memory (GB)",
        "model's error",
        "model's flux over the sky's",
        "rms of the residual (mJy)",
        "beam (arcsec)",
    )
    truth = extended_sky(EXTENDED.size)
    with observed(observe_extended, arrays, EXTENDED) as folder:
        usages = _run_both(folder, EXTENDED, threads, (*_DEEP, "multiscale"))
        beams = {
            prefix: [3600 * fits.getval(folder / f"{prefix}-image.fits", key) for key in ("BMAJ", "BMIN")]
            for prefix in usages
        }
        sigma = math.sqrt(math.prod(beams["WSClean"])) / EXTENDED.arcsec / FWHM_PER_SIGMA
        for prefix, usage in usages.items():
            model = _pixels(folder / f"{prefix}-model.fits")
            error = np.linalg.norm(gaussian_filter(model - truth, sigma)) / np.linalg.norm(
                gaussian_filter(truth, sigma)
            )
            yield table_row(
                prefix,
                f"{usage.seconds:.1f}",
                f"{usage.gigabytes:.2f}",
                f"{error:.2%}",
                f"{model.sum() / truth.sum():.4f}",
                f"{1e3 * _pixels(folder / f'{prefix}-residual.fits').std():.4g}",
                "{:.0f} by {:.0f}".format(*beams[prefix]),
            )


def joined_channels(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header(
        "eight joined planes", "time (s)", "peak memory (GB)", "rms of the MFS residual (mJy)", "its peak (mJy)"
    )
    with observed(observe_spectra, arrays, WIDE_BAND) as folder:
        for prefix, usage in _run_both(folder, WIDE_BAND, threads, _DEEP + _JOINED).items():
            residual = 1e3 * _pixels(folder / f"{prefix}-MFS-residual.fits")
            cells = (
                f"{usage.seconds:.1f}",
                f"{usage.gigabytes:.2f}",
                f"{residual.std():.4g}",
                f"{abs(residual).max():.3g}",
            )
            yield table_row(prefix, *cells)


def _crowded_cycle(arrays: Arrays, threads: int, size: int = 3200, sources: int = 250_000) -> str:
    uvw = np.concatenate(list(snapshots(arrays.dishes.stations(math.inf), CENTRE[1], np.linspace(-4, 4, 2000)))) / 0.21
    random = np.random.default_rng(0)
    uvw = uvw[random.random(len(uvw)) < np.hypot(uvw[:, 0], uvw[:, 1]) / 20000]  # In place of uniform weights.
    grid = SinGrid((size, size), 0.4 / np.hypot(uvw[:, 0], uvw[:, 1]).max())
    truth = np.zeros(size * size)
    truth[random.choice(truth.size, sources, replace=False)] = 1
    vis = dirty2vis(uvw, truth.reshape(size, size) - truth.mean(), grid, epsilon=1e-4)
    residual = vis2dirty(uvw, vis, grid, epsilon=1e-4).reshape(1, 1, -1) / len(uvw)
    sky = SinSky(SinGeometry.centred(grid.shape, grid.cell, CENTRE))
    sketch = Sketch.drawn(uvw, np.ones(1), np.ones((len(uvw), 1)), seed=[0])
    psf = Psf(sky, {(0, 0): sketch}, sumwt=np.ones((1, 1)), frequency=np.ones(1))
    clean = Clean(psf, ("I",), CleanOptions(), Options(threads=threads, max_memory=_BUDGET))
    mask = np.broadcast_to(True, residual.shape)
    none = Components.none((1, 1))
    clean.deconvolve(residual, mask, Limits(dict.fromkeys(clean.groups, 1000)), none)  # It compiles.
    tracemalloc.start()
    start = time.perf_counter()
    found = clean.deconvolve(residual, mask, Limits(dict.fromkeys(clean.groups, 10**7)), none)
    seconds = time.perf_counter() - start
    peak = tracemalloc.get_traced_memory()[1]
    cells = f"{len(found.components):,}", f"{sum(found.iterations.values()):,}", f"{seconds:.1f}"
    return table_row(f"{truth.size:,}", *cells, f"{peak / 1e6:.0f} of {_BUDGET / 1e6:.0f}")


def minor_cycle(arrays: Arrays, threads: int) -> Iterator[str]:
    """One, on a field crowded with sources of one flux."""
    yield table_header("pixels", "components", "iterations", "time (s)", "memory allocated, of max_memory (MB)")
    yield in_new_process(_crowded_cycle, arrays, threads)
