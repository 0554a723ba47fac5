"""`rascil-hvox rascil-imager`."""

from rascil_hvox import defaults
from rascil_hvox.angles import positive_angle
from rascil_hvox.datamodels.healpix import check_scheme
from rascil_hvox.plugin.imager import Disc, run_imager

from .arguments import Parser

_HELP = f"""Runs rascil_imager with --imaging_context hvox. Besides its arguments:
  --epsilon E   hvox's accuracy (default: {defaults.RASCIL_EPSILON:g})
  --nside N     make HEALPix products (default with --fov: pixels no larger than --imaging_cellsize)
  --fov F       their diameter, such as 20deg (default with --nside: the width of --imaging_npixel cells)
"""


def run(argv: list[str]) -> None:
    parser = Parser(prog="rascil-hvox rascil-imager", add_help=False, allow_abbrev=False, fromfile_prefix_chars="@")
    parser.add_argument("--epsilon", type=float)
    parser.add_argument("--nside", type=int)
    parser.add_argument("--fov")
    args, rest = parser.parse_known_args(argv)
    if {"-h", "--help"} & set(rest):
        print(_HELP)
    if args.nside is not None:
        check_scheme(args.nside, defaults.ORDER, defaults.FRAME)
    fov = None if args.fov is None else positive_angle("--fov", args.fov)
    run_imager(rest, args.epsilon, Disc(args.nside, fov) if args.nside or fov else None)
