"""`rascil-hvox demo`: simulate two observations, and image, draw and check each."""

from argparse import Namespace
from pathlib import Path

from rascil_hvox import demo
from rascil_hvox.io.atomic import check_destinations
from rascil_hvox.io.images.formats import read_image, write_image
from rascil_hvox.messages import log
from rascil_hvox.pipeline.result import product_paths

from . import image, show
from .arguments import build_parser

_CLEAN = "--fov 360deg --nside 128 --primary-beam cos:2 --niter 100000 --auto-threshold 4"
_LEAST_SQUARES = (
    f"--fov 360deg --nside {demo.STATION_NSIDE} --primary-beam cos:2 --solver least-squares "
    f"--unit K --restoring-beam {demo.STATION_FWHM}deg"
)
_IMAGES = "dirty", "psf", "model", "residual", "image", "weight"


def _check_outputs(sources: Path, station: Path, overwrite: bool) -> None:
    files = [
        *product_paths(sources, [*_IMAGES, "components"]).values(),
        f"{sources}-dirty.png",
        f"{sources}-image.png",
        *product_paths(station, _IMAGES).values(),
        f"{station}-truth.fits",
        f"{station}-image.png",
    ]
    check_destinations(files, overwrite)
    for ms in sources.with_suffix(".ms"), station.with_suffix(".ms"):
        if ms.exists() and not overwrite:
            raise FileExistsError(f"{ms} exists: pass --overwrite to replace it")


def _run_image(ms: Path, prefix: Path, options: str) -> None:
    log.info("rascil-hvox image %s --out %s %s", ms, prefix, options)
    image.run(build_parser().parse_args(["image", str(ms), "--out", str(prefix), *options.split(), "--overwrite"]))


def _run_show(stem: str, options: str) -> None:
    words = ["show", f"{stem}.fits", "--out", f"{stem}.png", *options.split(), "--overwrite"]
    show.run(build_parser().parse_args(words))


def _map_sources(prefix: Path) -> None:
    ms = prefix.with_suffix(".ms")
    log.info(
        "Simulating %d snapshots by 64 dipoles at 60 MHz of %d sources. A first run also compiles the kernels.",
        demo.SNAPSHOTS,
        demo.SOURCES,
    )
    demo.simulate_demo(ms)
    _run_image(ms, prefix, _CLEAN)
    for name in "dirty", "image":
        _run_show(f"{prefix}-{name}", "--stretch log")
    error = demo.dirty_image_error(ms, read_image(f"{prefix}-dirty.fits"))
    print(f"Relative error of the dirty image against the direct sum: {error:.1e}")


def _map_diffuse_sky(prefix: Path) -> None:
    ms = prefix.with_suffix(".ms")
    station = demo.STATION
    log.info(
        "Simulating %d snapshots of a diffuse sky by a station of %d dipoles, %g m across, at %g MHz.",
        station.snapshots,
        station.dipoles,
        station.diameter,
        station.frequency / 1e6,
    )
    demo.simulate_station(ms)
    truth = demo.station_truth()
    write_image(truth, f"{prefix}-truth.fits", overwrite=True)
    log.info("wrote %s-truth.fits", prefix)
    _run_image(ms, prefix, _LEAST_SQUARES)
    _run_show(f"{prefix}-image", "--frame galactic --stretch log")
    errors = demo.station_map_errors(read_image(f"{prefix}-image.fits"), truth)
    print(
        f"Error of the diffuse map south of Dec {demo.NORTHERN_LIMIT:+d}, where the true sky averages "
        f"{errors.true_mean:.0f} K: {errors.of_mean:+.1f} K in the mean, and {errors.rms:.1f} K rms"
    )


def run(args: Namespace) -> None:
    folder = Path(args.out).absolute()
    sources = folder / "demo"
    station = folder / "station"
    folder.mkdir(parents=True, exist_ok=True)
    _check_outputs(sources, station, args.overwrite)
    _map_sources(sources)
    _map_diffuse_sky(station)
