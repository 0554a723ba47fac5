"""`rascil-hvox demo`: simulate, image, CLEAN, draw and check."""

from argparse import Namespace
from pathlib import Path

from rascil_hvox.demo import SNAPSHOTS, SOURCES, dirty_image_error, simulate_demo
from rascil_hvox.io.atomic import check_destinations
from rascil_hvox.io.images.formats import read_image
from rascil_hvox.messages import log
from rascil_hvox.pipeline.result import product_paths

from . import image, show
from .arguments import build_parser

_IMAGING = "--fov 360deg --nside 128 --primary-beam cos:2 --niter 100000 --auto-threshold 4"


def run(args: Namespace) -> None:
    folder = Path(args.out).absolute()
    ms = folder / "demo.ms"
    prefix = str(folder / "demo")
    pictures = {name: f"{prefix}-{name}.png" for name in ("dirty", "image")}
    folder.mkdir(parents=True, exist_ok=True)
    products = product_paths(prefix, ["dirty", "psf", "model", "residual", "image", "weight", "components"])
    check_destinations([*products.values(), *pictures.values()], args.overwrite)
    if ms.exists() and not args.overwrite:
        raise FileExistsError(f"{ms} exists: pass --overwrite to replace it")
    log.info(
        "Simulating %d snapshots by 64 dipoles at 60 MHz of %d sources. A first run also compiles the kernels.",
        SNAPSHOTS,
        SOURCES,
    )
    simulate_demo(ms)
    parse = build_parser().parse_args
    log.info("rascil-hvox image %s --out %s %s", ms, prefix, _IMAGING)
    image.run(parse(["image", str(ms), "--out", prefix, *_IMAGING.split(), "--overwrite"]))
    for name, picture in pictures.items():
        show.run(parse(["show", f"{prefix}-{name}.fits", "--out", picture, "--stretch", "log", "--overwrite"]))
    error = dirty_image_error(ms, read_image(f"{prefix}-dirty.fits"))
    print(f"Relative error of the dirty image against the direct sum: {error:.1e}")
