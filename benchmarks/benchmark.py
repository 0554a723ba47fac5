"""Times hvox beside ducc0, and measures its scaling and memory. Prints Markdown.

    python benchmark.py [--layout stations.csv] [--threads 2] [SECTION or CASE ...]

With no section it runs the quick cases 1km and 3km. Run it on an idle machine. It needs ducc0, and Linux for memory.
"""

import argparse
import platform
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

from benchmarking import commands, scaling
from benchmarking.cases import CASES, OTHER_CASES
from benchmarking.contest import contest, format_header, format_row
from benchmarking.layouts import Layout

SECTIONS: dict[str, Callable[[Layout, int], Iterator[str]]] = {
    "ng": scaling.as_ng_is_called,
    "scaling": scaling.samples_and_threads,
    "memory": scaling.working_memory,
    "sweep": scaling.planner_against_sweep,
    "planning": scaling.planning_share,
    "large": scaling.largest_cases,
    "startup": commands.start_up,
    "clean": commands.clean_beside_wsclean,
    "files": commands.file_sizes,
}
GROUPS = {"table": list(CASES), "others": list(OTHER_CASES), "all": [*CASES, *OTHER_CASES, *SECTIONS]}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return names[0] if names else platform.processor()


def main() -> None:
    cases = CASES | OTHER_CASES
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", default=["1km", "3km"], metavar="SECTION", help=", ".join([*GROUPS, *SECTIONS, *cases])
    )
    parser.add_argument(
        "--layout", type=Path, help="CSV with the columns east_m, north_m and up_m (default: a generated array)"
    )
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    names = [name for given in args.names for name in GROUPS.get(given, [given])]
    for name in set(names) - cases.keys() - SECTIONS.keys():
        parser.error(f"unknown section {name!r}")
    try:
        layout = Layout(args.layout)
        packages = ", ".join(f"{name} {version(name)}" for name in ("rascil_hvox", "ducc0", "numba"))
        print(f"{layout.name}; {args.threads} threads on {processor()}; {packages}\n")
        for k, name in enumerate(name for name in names if name in cases):
            print(
                *[format_header()] * (k == 0),
                format_row(contest(cases[name](layout), args.threads)),
                sep="\n",
                flush=True,
            )
        for name in (name for name in names if name in SECTIONS):
            print(f"\n## {name}\n")
            for line in SECTIONS[name](layout, args.threads):
                print(line, flush=True)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
