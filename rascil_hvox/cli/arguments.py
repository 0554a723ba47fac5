"""The command's arguments. Nothing heavy is imported, so that --help and a mistyped option answer at once."""

import argparse
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from rascil_hvox import __version__, defaults
from rascil_hvox.angles import parse_angle


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _CommandParser(Parser):
    """Refuses a command's stray arguments itself, so that the error points to that command's --help."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known, stray = super().parse_known_args(args, namespace)
        if stray:
            hint = "; Briggs's parameter is given by --robust" if getattr(known, "weighting", None) == "briggs" else ""
            self.error(f"unrecognized arguments: {' '.join(stray)}{hint}")
        return known, stray


def _signed_angle(text: str) -> float:
    try:
        return parse_angle(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _angle(text: str) -> float:
    value = _signed_angle(text)
    if not 0 < value <= 2 * math.pi * (1 + 1e-12):
        raise argparse.ArgumentTypeError(f"must be above 0 and at most 360deg, not {text}")
    return value


def _angle_or(word: str) -> Callable[[str], float | str]:
    return lambda text: word if text.lower() == word else _angle(text)


def _count(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text!r}")
    return int(text)


def _scaled(example: str, units: dict[str, float]) -> Callable[[str], float]:
    """A parser of a number with a unit. `units` gives the factor of each, by its name in lower case."""

    def parse(text: str) -> float:
        match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?|\d+\.)\s*([a-z]*)", text.strip().lower())
        if not match or match[2] not in units:
            raise argparse.ArgumentTypeError(f"must be like {example}, not {text!r}")
        return float(match[1]) * units[match[2]]

    return parse


_flux = _scaled("0.01, 0.01Jy or 10mJy", {"": 1, "jy": 1, "mjy": 1e-3, "ujy": 1e-6})
_bytes = _scaled(
    "500MB or 4GB", {"": 1, "mb": 1e6, "gb": 1e9, "tb": 1e12, "mib": 2**20, "gib": 2**30, "m": 1e6, "g": 1e9}
)


def _add_frame(group: Any, what: str) -> None:
    group.add_argument("--frame", choices=("icrs", "galactic"), help=what)


def _add_gridding(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("gridding")
    group.add_argument(
        "--epsilon", type=float, metavar="E", help=f"relative error (default: {defaults.PIPELINE_EPSILON:g})"
    )
    group.add_argument("--threads", type=_count, metavar="N", help="default: the job's cores; on a Dask worker, 1")
    group.add_argument(
        "--max-memory",
        type=_bytes,
        metavar="4GB",
        help="the gridder's working memory (default: a quarter of the job's)",
    )
    return group


def _add_beam_cut(group: Any) -> None:
    group.add_argument(
        "--beam-cut",
        type=float,
        metavar="B",
        help=f"blank pixels where the beam is under this share of its peak (default: {defaults.BEAM_CUT})",
    )


def _add_beam(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("primary beam and horizon")
    group.add_argument(
        "--primary-beam", metavar="SPEC", help="cos:P, airy, airy:13.5m, gaussian:1.2deg@1.4GHz, or a beamfits file"
    )
    group.add_argument(
        "--min-elevation",
        type=_signed_angle,
        metavar="5deg",
        help="ignore the sky below this elevation (default with a beam: 0deg)",
    )
    return group


def _add_clean(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("CLEAN").add_argument
    add("--niter", type=int, metavar="N", help="most iterations in each plane (default: no CLEAN)")
    add("--gain", type=float, metavar="G", help=f"share of a peak taken in one iteration (default: {defaults.GAIN})")
    add(
        "--mgain",
        type=float,
        metavar="G",
        help=f"share of the peak cleaned in a major cycle (default: {defaults.MGAIN})",
    )
    add("--threshold", type=_flux, metavar="JY", help="stop at this residual peak")
    add("--auto-threshold", type=float, metavar="SIGMAS", help="stop at this multiple of the measured noise")
    add("--nmajor", type=_count, metavar="N", help=f"most major cycles (default: {defaults.NMAJOR})")
    add("--mask", metavar="MASK.fits", help="an image on any mesh; CLEAN looks where it is not zero")
    add("--mask-frame", choices=("icrs", "galactic"), help="the frame of a HEALPix mask that does not state one")
    flag: dict[str, Any] = {"action": "store_true", "default": None}
    add("--multiscale", **flag, help="look for Gaussians of several sizes, as well as points")
    add(
        "--scales",
        type=_angle_or("0"),
        nargs="+",
        metavar="SIZE",
        help="sizes for --multiscale, such as 0 2arcmin 8arcmin (default: automatic)",
    )
    add("--scale-bias", type=float, metavar="B", help=f"lower favours larger scales (default: {defaults.SCALE_BIAS})")
    add(
        "--auto-mask",
        type=float,
        metavar="SIGMAS",
        help="below this many sigmas, clean only the components found so far",
    )
    add("--local-rms", **flag, help="measure the noise around each pixel")
    add("--no-negative", **flag, help="allow no negative components in Stokes I or a parallel hand")
    add("--join-channels", **flag, help="find peaks in the mean of the frequency planes; writes PREFIX-MFS-*.fits")
    add(
        "--fit-spectral-pol",
        type=_count,
        metavar="TERMS",
        help="with --join-channels, hold each spectrum to a polynomial of this many terms",
    )
    add("--save-source-list", **flag, help="write PREFIX-sources.txt, for WSClean, DP3 and predict")
    add(
        "--restoring-beam",
        type=_angle_or("circular"),
        metavar="30arcsec|circular",
        help="a round beam of this FWHM, or of the fitted beam's area (default: as fitted)",
    )
    add("--unit", choices=defaults.UNITS, help=f"unit of the restored image (default: {defaults.UNIT})")


def _add_image(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("image", help="image visibilities, and CLEAN them")
    parser.add_argument(
        "inputs", nargs="+", metavar="OBS.ms", help="MeasurementSets, UVFITS, UVH5, or RASCIL's HDF5 Visibility files"
    )
    parser.add_argument("--out", required=True, metavar="PREFIX", help="writes PREFIX-dirty.fits, PREFIX-psf.fits, ...")
    add = parser.add_argument_group("pixels").add_argument
    add("--mesh", choices=("healpix", "sin"), help="default: healpix, or sin if --size or --scale is given")
    add(
        "--fov", type=_angle, metavar="30deg", help="the field's diameter (default: 2 wavelengths / dish, up to 180deg)"
    )
    add("--nside", type=_count, metavar="N", help="HEALPix resolution (default: from the longest baseline)")
    add("--order", choices=("ring", "nested"), help=f"HEALPix order (default: {defaults.ORDER})")
    add("--frame", choices=("icrs", "galactic"), help=f"HEALPix frame (default: {defaults.FRAME})")
    add("--size", type=_count, nargs="+", metavar="N", help="SIN grid: pixels across, or width and height")
    add("--scale", type=_angle, metavar="4arcmin", help="SIN grid: pixel size (default: from the longest baseline)")
    add = parser.add_argument_group("data").add_argument
    add(
        "--pol",
        "--stokes",
        type=str.upper,
        choices=defaults.POLS,
        help=f"polarisations to image (default: {defaults.POL})",
    )
    add("--channels-out", type=_count, metavar="N", help=f"frequency planes (default: {defaults.CHANNELS_OUT})")
    add(
        "--intervals-out",
        type=_count,
        metavar="N",
        help="image N intervals of time separately, as PREFIX-t0000-*, PREFIX-t0001-*, ...",
    )
    add("--field", action="append", metavar="N", help="a field's number or name, or all; may be repeated")
    add("--spw", type=int, action="append", metavar="N", help="a spectral window; may be repeated (default: all)")
    first_and_stop: dict[str, Any] = {"type": int, "nargs": 2, "metavar": ("FIRST", "STOP")}
    add("--channel-range", **first_and_stop, help="channels of each window, from 0; STOP is left out")
    add("--time-range", **first_and_stop, help="time steps of each input, from 0; STOP is left out")
    add("--data-column", metavar="NAME", help="default: CORRECTED_DATA if it exists, else DATA")
    add("--weight-column", choices=("WEIGHT", "WEIGHT_SPECTRUM"), help="default: WEIGHT_SPECTRUM where it has values")
    add = parser.add_argument_group("weighting").add_argument
    add(
        "--weight",
        dest="weighting",
        choices=("natural", "uniform", "briggs"),
        help=f"default: {defaults.WEIGHTING}, or briggs with --robust",
    )
    add("--robust", type=float, metavar="R", help=f"Briggs's parameter (default: {defaults.ROBUST:g})")
    add(
        "--rank-filter",
        type=float,
        metavar="LEVEL",
        help=f"limit a uv cell's weight to LEVEL times the local mean (default: {defaults.RANK_FILTER:g}; 0: none)",
    )
    add("--taper", type=_angle, metavar="10arcmin", help="Gaussian taper, as its FWHM on the sky")
    add("--min-uv", type=float, metavar="WAVELENGTHS", help="leave out samples at a shorter uv distance")
    add("--max-uv", type=float, metavar="WAVELENGTHS", help="leave out samples at a longer uv distance")
    _add_beam_cut(_add_beam(parser))
    _add_clean(parser)
    group = _add_gridding(parser)
    group.add_argument(
        "--chunk-samples",
        type=_count,
        metavar="N",
        help="samples gridded at a time (default: millions, by the image size)",
    )
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument("--workers", type=_count, metavar="N", help="run on a local Dask cluster of N processes")
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on an existing Dask cluster")
    return parser


def _add_predict(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("predict", help="write a model's visibilities into a MeasurementSet")
    parser.add_argument("ms", metavar="OBS.ms", help="the MeasurementSet to write into")
    parser.add_argument(
        "--model",
        required=True,
        metavar="MAP.fits|SOURCES.txt",
        help="a HEALPix or SIN image in Jy/pixel, Jy/sr or K; or a source list",
    )
    parser.add_argument(
        "--column",
        help=f"the column to write (default: {defaults.MODEL_COLUMN}); replacing any other needs --overwrite",
    )
    parser.add_argument(
        "--field", action="append", metavar="N", help="a field's number or name; may be repeated (default: all)"
    )
    parser.add_argument(
        "--model-unit", choices=defaults.MODEL_UNITS, help="take the model to be in this unit, whatever it says"
    )
    parser.add_argument(
        "--model-column",
        action="append",
        metavar="NAME",
        help="the column to read from a HEALPix file with several; may be repeated",
    )
    _add_frame(parser, "the frame of a HEALPix model that does not state one")
    _add_beam(parser)
    _add_gridding(parser)
    return parser


def _add_coadd(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("coadd", help="add up images that were made with a primary beam or --min-elevation")
    parser.add_argument("prefixes", nargs="+", metavar="PREFIX", help="the --out of each run of image")
    parser.add_argument("--out", required=True, metavar="PREFIX", help="the start of the names of the summed images")
    _add_beam_cut(parser)
    return parser


def _add_show(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("show", help="draw an image")
    parser.add_argument("image", metavar="IMAGE.fits", help="a HEALPix or SIN image")
    parser.add_argument("--out", required=True, metavar="PICTURE.png", help="its suffix chooses the format")
    parser.add_argument("--channel", type=int, metavar="N", help="frequency plane or column, from 0")
    parser.add_argument("--pol", "--stokes", type=str.upper, help="polarisation to draw (default: the first)")
    parser.add_argument("--vmin", type=float, help="bottom of the colour scale, in the image's unit")
    parser.add_argument("--vmax", type=float, help="top of the colour scale, in the image's unit")
    parser.add_argument(
        "--stretch", choices=defaults.STRETCHES, help=f"default: {defaults.STRETCH}; log is linear near zero"
    )
    _add_frame(parser, "draw a HEALPix map in this frame; a map that states no frame is taken to be in it")
    return parser


def _add_demo(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("demo", help="simulate an observation, image it, and check the result")
    parser.add_argument("--out", default="hvox-demo", metavar="FOLDER", help="default: %(default)s")
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(prog="rascil-hvox", description="Radio-interferometric imaging on HEALPix and SIN grids.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, parser_class=_CommandParser)
    for add in _add_image, _add_predict, _add_coadd, _add_show, _add_demo:
        command = add(commands)
        command.add_argument("--overwrite", action="store_true", help="replace existing outputs")
        command.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    commands.add_parser(
        "rascil-imager",
        add_help=False,
        help="run RASCIL's rascil_imager on hvox: its arguments, --epsilon, --nside and --fov",
    )
    return parser
