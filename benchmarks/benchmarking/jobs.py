"""Benchmark sections that run whole commands."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from astropy.io import fits

from .commands import hvox_command, median_usages, observed, require_wsclean, simulate, usage_of, wsclean_command
from .layouts import Arrays
from .observations import TRACKS, Track
from .timing import table_header, table_row

_SMALL_IMAGE = """
import numpy as np, rascil_hvox as hvox
uvw, grid = np.random.default_rng(0).normal(0, 100, (20000, 3)), hvox.SinGrid((256, 256), 1e-3)
hvox.dirty2vis(uvw, hvox.vis2dirty(uvw, uvw[:, 0], grid, epsilon={0}), grid, epsilon={0})
"""
_CLEAN = "niter 100000", "mgain 0.8", "auto-threshold 5"
_TINY = TRACKS["low-16"]._replace(radius=300, times=1, size=64, arcsec=300)


def start_up(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("a new process, a 256² image and back", "first run (s)", "later runs (s)")
    for name, epsilon in ("float32", 1e-4), ("float64", 1e-12):
        command = [sys.executable, "-c", _SMALL_IMAGE.format(epsilon)]
        with tempfile.TemporaryDirectory() as cache:
            runs = [usage_of(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}) for _ in range(2)]
        yield table_row(name, *(f"{run.seconds:.1f}" for run in runs))
    with observed(simulate, arrays, _TINY) as folder:
        (usage,) = median_usages({"tiny": hvox_command(_TINY, threads, ())}, folder).values()
    yield table_row("the command, for 64² from one snapshot", "", f"{usage.seconds:.1f}")


def _beside_wsclean(name: str, folder: Path, track: Track, threads: int, cleaning: bool) -> str:
    options = _CLEAN if cleaning else ()
    commands = {"WSClean": wsclean_command(track, threads, options), "hvox": hvox_command(track, threads, options)}
    theirs, ours = median_usages(commands, folder).values()
    product = "residual" if cleaning else "dirty"
    rms = [fits.getdata(folder / f"{prefix}-{product}.fits").std(dtype=float) for prefix in commands]
    return table_row(
        f"{name}, {'CLEAN to 5 sigma' if cleaning else 'dirty image and PSF'}",
        f"{theirs.seconds:.1f}, {ours.seconds:.1f}",
        f"{theirs.gigabytes:.2f}, {ours.gigabytes:.2f}",
        f"{1e3 * rms[0]:.4g}, {1e3 * rms[1]:.4g}",
        f"{theirs.seconds / ours.seconds:.1f}x",
    )


def beside_wsclean(arrays: Arrays, threads: int, cases: dict[str, list[bool]]) -> Iterator[str]:
    """`cases` has, for each track, whether each of its runs cleans."""
    require_wsclean()
    yield table_header(
        "WSClean, hvox", "time (s)", "peak memory (GB)", "rms of the dirty or residual image (mJy)", "ratio"
    )
    for name, cleanings in cases.items():
        with observed(simulate, arrays, TRACKS[name]) as folder:
            for cleaning in cleanings:
                yield _beside_wsclean(name, folder, TRACKS[name], threads, cleaning)


def serial_share(arrays: Arrays, threads: int) -> Iterator[str]:
    """By Amdahl's law, the serial time is twice that on two threads, less that on one."""
    yield table_header("dirty image and PSF", "one thread (s)", "two (s)", "serial")
    track = TRACKS["meerkat-8s"]
    with observed(simulate, arrays, track, 3) as folder:
        one, two = median_usages({str(count): hvox_command(track, count, ()) for count in (1, 2)}, folder).values()
    yield table_row(
        "meerkat-8s", f"{one.seconds:.1f}", f"{two.seconds:.1f}", f"{2 * two.seconds / one.seconds - 1:.0%}"
    )


def beam_and_mesh(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("meerkat-64, dirty image and PSF", "time (s)", "peak memory (GB)", "each over the first row's")
    track = TRACKS["meerkat-64"]
    commands = {
        "a SIN grid": hvox_command(track, threads, ()),
        "with `--primary-beam airy:13.5m`": hvox_command(track, threads, ["primary-beam airy:13.5m"]),
        "HEALPix, with as many pixels": hvox_command(track, threads, (), on_healpix=True),
    }
    with observed(simulate, arrays, track, 3) as folder:
        usages = median_usages(commands, folder)
    plain = usages["a SIN grid"]
    for name, usage in usages.items():
        ratios = f"{usage.seconds / plain.seconds:.2f}, {usage.gigabytes / plain.gigabytes:.2f}"
        yield table_row(name, f"{usage.seconds:.1f}", f"{usage.gigabytes:.2f}", ratios)


def file_sizes(arrays: Arrays, threads: int) -> Iterator[str]:
    """How the command's time and memory grow with the file, and with the polarisations."""
    yield table_header("dirty image and PSF", "time (s)", "peak memory (GB)")
    for name, track in ("low-16", TRACKS["low-16"]), ("ten times as long", TRACKS["low-16"]._replace(times=100)):
        with observed(simulate, arrays, track, 3) as folder:
            usages = median_usages({pol: hvox_command(track, threads, [f"pol {pol}"]) for pol in ("I", "IQUV")}, folder)
        for pol, usage in usages.items():
            yield table_row(f"{name}, {pol}", f"{usage.seconds:.1f}", f"{usage.gigabytes:.2f}")
