"""The command's arguments. Nothing heavy is imported, so that --help and a mistyped option answer at once."""

import argparse
import math
from collections.abc import Callable, Collection
from typing import Any, NoReturn

from rascil_hvox import __version__, defaults
from rascil_hvox.options.clean import CleanOptions
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.kinds import parse_count
from rascil_hvox.options.pixels import PixelOptions
from rascil_hvox.options.predicting import PredictOptions
from rascil_hvox.options.products import PictureOptions, ProductOptions
from rascil_hvox.options.record import Option, Record
from rascil_hvox.options.running import RunOptions
from rascil_hvox.options.solving import ModelOptions, SolverOptions
from rascil_hvox.options.weighting import Weighting

from .keywords import as_options

IMAGE_OPTIONS: dict[str, type[Record]] = {  # by their heading in --help
    "pixels and planes": PixelOptions,
    "data": DataChoice,
    "weighting": Weighting,
    "primary beam and horizon": InstrumentOptions,
    "models to subtract or to start from": ModelOptions,
    "solver": SolverOptions,
    "CLEAN": CleanOptions,
    "products": ProductOptions,
    "running": RunOptions,
}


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


def _for_argparse(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """argparse shows a parser's own words only if they come as its own kind of error."""

    def parse_or_explain(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse if isinstance(parse, type) else parse_or_explain


def _help(declared: Option, keywords: Collection[str]) -> str:
    text = as_options(declared.help, keywords).replace("`", "").replace("%", "%%")
    notes = ["may be repeated"] if (declared.kind.flag or {}).get("action") == "append" else []
    if declared.default and declared.default != math.inf:
        notes.append(f"default: {declared.default}")
    return f"{text} ({'; '.join(notes)})" if notes else text


def _add_options(group: Any, record: type[Record], only: Collection[str] | None = None) -> Any:
    """A flag for each of a record's options, or for some. One that is not given is None, and keeps its default."""
    options = record.options()
    for name, declared in options.items():
        if declared.kind.flag is None or name not in (only or options):
            continue
        keywords = dict(declared.kind.flag)
        if "type" in keywords:
            keywords["type"] = _for_argparse(keywords["type"])
        text = _help(declared, keywords=[*options, "overwrite"])
        group.add_argument(f"--{name.replace('_', '-')}", *declared.aliases, help=text, **keywords)
    return group


def _add_image(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("image", help="image visibilities, and deconvolve them")
    parser.add_argument(
        "inputs", nargs="+", metavar="OBS.ms", help="MeasurementSets, UVFITS, UVH5, or RASCIL's HDF5 Visibility files"
    )
    parser.add_argument("--out", required=True, metavar="PREFIX", help="writes PREFIX-dirty.fits, PREFIX-psf.fits, ...")
    groups = {title: _add_options(parser.add_argument_group(title), record) for title, record in IMAGE_OPTIONS.items()}
    groups["CLEAN"].add_argument(
        "--mask-frame", choices=defaults.FRAMES, help="The frame of a HEALPix mask that does not state one."
    )
    cluster = groups["running"].add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=_for_argparse(parse_count), metavar="N", help="Run on a local Dask cluster of N processes."
    )
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster.")
    return parser


def _add_predict(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("predict", help="write a model's visibilities into a MeasurementSet")
    parser.add_argument("ms", metavar="OBS.ms", help="the MeasurementSet to write into")
    parser.add_argument(
        "--model",
        required=True,
        action="append",
        metavar="MAP.fits|SOURCES.txt",
        help="a HEALPix or SIN image in Jy/pixel, Jy/sr or K; or a source list (may be repeated: the models add)",
    )
    _add_options(parser, PredictOptions)
    _add_options(parser.add_argument_group("primary beam and horizon"), InstrumentOptions)
    _add_options(parser.add_argument_group("running"), RunOptions, only=("epsilon", "threads", "max_memory"))
    return parser


def _add_coadd(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("coadd", help="add up images that were made with a primary beam or --min-elevation")
    parser.add_argument("prefixes", nargs="+", metavar="PREFIX", help="the --out of each run of image")
    parser.add_argument("--out", required=True, metavar="PREFIX", help="the start of the names of the summed images")
    return _add_options(parser, ProductOptions, only=("beam_cut",))


def _add_show(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser("show", help="draw an image")
    parser.add_argument("image", metavar="IMAGE.fits", help="a HEALPix or SIN image")
    parser.add_argument("--out", required=True, metavar="PICTURE.png", help="its suffix chooses the format")
    return _add_options(parser, PictureOptions)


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
    compiling = commands.add_parser("compile", help="compile every kernel now, so that no later run pauses for it")
    compiling.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    commands.add_parser(
        "rascil-imager",
        add_help=False,
        help="run RASCIL's rascil_imager on hvox: its arguments, --epsilon, --nside and --fov",
    )
    return parser
