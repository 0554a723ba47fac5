"""Times hvox beside ducc0, and measures its scaling and memory. Prints Markdown.

    python benchmark.py [--layout stations.csv] [--dishes dishes.csv] [--threads 2] [SECTION or CASE ...]

With no section it runs the quick cases 1km and 3km. Run it on an idle machine. It needs ducc0, and Linux for memory.
"""

import argparse
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarking import deconvolution, diffuse, fourier, jobs, scaling, surveys, threads
from benchmarking.cases import CASES, OTHER_CASES
from benchmarking.contest import contest, format_header, format_row
from benchmarking.layouts import Arrays, Layout
from benchmarking.observations import OBSERVATIONS, OTHER_OBSERVATIONS

SECTIONS: dict[str, Callable[[Arrays, int], Iterator[str]]] = {
    "ng": scaling.as_ng_is_called,
    "polarisations": scaling.four_polarisations,
    "threads": threads.many_threads,
    "memory": scaling.working_memory,
    "sweep": scaling.planner_against_sweep,
    "large": scaling.largest_cases,
    "startup": jobs.start_up,
    "wsclean": partial(jobs.beside_wsclean, cases={"low-16": [False, True], "meerkat-64": [False, True]}),
    "dumps": partial(jobs.beside_wsclean, cases={"meerkat-8s": [False, True], "low-1s": [False]}),
    "serial": jobs.serial_share,
    "beam": jobs.beam_and_mesh,
    "files": jobs.file_sizes,
    "multiscale": deconvolution.multiscale,
    "joined": deconvolution.joined_channels,
    "diffuse": diffuse.solvers,
    "survey": surveys.all_sky,
    "minor": deconvolution.minor_cycle,
    "fft": fourier.against_scipy,
}
ALL_CASES = OBSERVATIONS | OTHER_OBSERVATIONS | CASES | OTHER_CASES
GROUPS = {
    "observations": list(OBSERVATIONS),
    "untuned": list(OTHER_OBSERVATIONS),
    "table": list(CASES),
    "others": list(OTHER_CASES),
    "all": [*ALL_CASES, *SECTIONS],
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return names[0] if names else platform.processor()


def main() -> None:
    cases = ALL_CASES
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", default=["1km", "3km"], metavar="SECTION", help=", ".join([*GROUPS, *SECTIONS, *cases])
    )
    parser.add_argument(
        "--layout", type=Path, help="CSV with the columns east_m, north_m and up_m (default: a generated array)"
    )
    parser.add_argument("--dishes", type=Path, help="the same for an array of dishes (default: 64, generated)")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    names = [name for given in args.names for name in GROUPS.get(given, [given])]
    for name in set(names) - cases.keys() - SECTIONS.keys():
        parser.error(f"unknown section {name!r}")
    try:
        arrays = Arrays(stations=Layout(args.layout), dishes=Layout(args.dishes, dishes=64))
        packages = ", ".join(f"{name} {version(name)}" for name in ("rascil_hvox", "ducc0", "numba"))
        print(f"{arrays.stations.name} and {arrays.dishes.name}; {args.threads} threads on {processor()}; {packages}\n")
        for k, name in enumerate(name for name in names if name in cases):
            if k == 0:
                print(format_header())
            problem = cases[name](arrays)
            print(format_row(problem, contest(problem, args.threads)), flush=True)
        for name in (name for name in names if name in SECTIONS):
            print(f"\n## {name}\n")
            for line in SECTIONS[name](arrays, args.threads):
                print(line, flush=True)
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")


if __name__ == "__main__":
    main()
