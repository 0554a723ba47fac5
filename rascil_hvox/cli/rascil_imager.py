"""`rascil-hvox rascil-imager`."""

from rascil_hvox import defaults
from rascil_hvox.plugin.imager import run_imager

from .arguments import Parser


def run(argv: list[str]) -> None:
    parser = Parser(prog="rascil-hvox rascil-imager", add_help=False, allow_abbrev=False)
    parser.add_argument("--epsilon", type=float)
    parser.add_argument("--imaging_w_stacking", choices=("True", "False"), default="True")
    args, rest = parser.parse_known_args(argv)
    if {"-h", "--help"} & set(rest):
        print(
            "Runs rascil_imager with --imaging_context hvox. Besides its arguments:\n  --epsilon E   "
            f"hvox's accuracy (default: {defaults.RASCIL_EPSILON:g})\n"
        )
    run_imager(rest, args.epsilon, args.imaging_w_stacking == "True")
