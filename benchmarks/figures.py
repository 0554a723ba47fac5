"""The figures of Kashani et al. (2023): python figures.py [--layout stations.csv] [--out FOLDER]

Writes runtime.png and accuracy.png, in about ten minutes. A curve ends where its next point would take too long or
would not fit in memory. Needs ducc0.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarking.cases import FIELD, disc, grid, scattered
from benchmarking.contest import Problem, Trial, bilinear, ducc_jobs, places_on, relative_error
from benchmarking.layouts import Layout
from benchmarking.timing import timed
from rascil_hvox import Gridder, SinGrid, dirty2vis, vis2dirty
from rascil_hvox.datamodels.healpix import pixel_size

SIZES = {100: 80, 300: 160, 1000: 360, 3000: 900, 10000: 3200}  # The paper's pixels across, by array radius in metres.
METHODS = ("direct", "monolithic", "paper", "auto")
COLOURS = dict(zip((*METHODS, "ducc0", "ducc0, no w"), ("0.5", "C4", "C1", "C3", "C0", "C9"), strict=True))
LONGEST = 25  # Seconds, by the cost model.


def disc_like(sky: SinGrid) -> np.ndarray:
    """HEALPix pixels of about the grid's size, and within it."""
    return disc(2 ** round(np.log2(pixel_size(1) / sky.cell)), FIELD * 0.95)


def our_times(uvw: np.ndarray, sky: Any, method: str, threads: int) -> list[float]:
    options: dict[str, Any] = {"epsilon": 1e-4, "threads": threads, "method": method}
    try:
        if Gridder(uvw, sky, **options)._transform.plan.seconds > LONGEST * threads:
            return [np.nan] * 2
    except ValueError:
        return [np.nan] * 2
    seconds, image = timed(partial(vis2dirty, uvw, np.random.default_rng(0).normal(size=len(uvw)), sky, **options), 1)
    return [seconds, timed(partial(dirty2vis, uvw, image, sky, **options), 1)[0]]


def runtime_figure(layout: Layout, threads: int) -> Figure:
    times: dict[tuple[str, str], list[list[float]]] = {}
    for radius, size in SIZES.items():
        uvw, square = layout.baselines(radius, 3), grid(size)
        round_ = disc_like(square)
        skies: dict[str, Any] = {
            "grid": square,
            "500 pixels of the grid": scattered(square),
            "HEALPix": round_,
            "500 pixels of HEALPix": scattered(round_),
        }
        problem = Problem("", uvw, square)
        trial = Trial(problem, square)
        for name, w_term in ("ducc0", True), ("ducc0, no w", False):
            peer = [timed(partial(job, 1e-3), 1)[0] for job in ducc_jobs(problem, square, trial, threads, w_term)]
            for title, sky in skies.items():
                extra = timed(partial(bilinear, trial.image, places_on(square, sky)), 1)[0] if "HEALPix" in title else 0
                times.setdefault((title, name), []).append([seconds + extra for seconds in peer])
        for title, sky in skies.items():
            for method in METHODS:
                curve = times.setdefault((title, method), [])
                curve.append([np.nan] * 2 if curve and np.isnan(curve[-1][0]) else our_times(uvw, sky, method, threads))
                print(radius, title, method, np.round(curve[-1], 3), flush=True)
    figure = Figure((10, 8), constrained_layout=True)
    panels = dict(zip(skies, figure.subplots(2, 2, sharex=True, sharey=True).flat, strict=True))
    for (title, name), curve in times.items():
        for column, style in enumerate(("o-", "--")):
            panels[title].loglog(
                np.array(list(SIZES)) / 1e3,
                np.array(curve)[:, column],
                style,
                color=COLOURS[name],
                label=None if column else name,
                ms=4,
            )
        panels[title].set(title=title, xlabel="array radius (km)", ylabel="seconds")
    panels["grid"].legend(title="solid: invert; dashed: predict")
    return figure


def _achieved(job: Callable[[float], np.ndarray], exact: np.ndarray, epsilon: float) -> float:
    try:
        return relative_error(job(epsilon), exact)
    except ValueError:  # It does not fit in memory.
        return np.nan


def accuracy_figure(layout: Layout, threads: int) -> Figure:
    uvw, square, epsilons = layout.baselines(300, 3), grid(320), 10.0 ** np.arange(-12, 0)
    problem = Problem("", uvw, square, error=1e-12)
    trial = Trial(problem, square)
    figure = Figure((10, 4.2), constrained_layout=True)
    skies = {"grid": square, "HEALPix": disc_like(square)}
    for axes, (title, sky) in zip(figure.subplots(1, 2, sharey=True), skies.items(), strict=True):

        def ours(method: str, epsilon: float, sky: Any = sky) -> np.ndarray:
            return vis2dirty(uvw, trial.vis, sky, epsilon=epsilon, method=method, threads=threads)

        def ducc(w_term: bool, epsilon: float, sky: Any = sky) -> np.ndarray:
            image = ducc_jobs(problem, square, trial, threads, w_term)[0](epsilon)
            return image if sky is square else bilinear(image, places_on(square, sky))

        jobs = {method: partial(ours, method) for method in METHODS[1:]} | {
            "ducc0": partial(ducc, True),
            "ducc0, no w": partial(ducc, False),
        }
        exact = ours("direct", 0)
        for name, job in jobs.items():
            label = name + " + bilinear" * (sky is not square and "ducc" in name)
            axes.loglog(
                epsilons,
                [_achieved(job, exact, epsilon) for epsilon in epsilons],
                "o-",
                color=COLOURS[name],
                label=label,
                ms=4,
            )
        axes.loglog(epsilons, epsilons, "k:", label="as requested")
        axes.set(title=f"invert, {title}", xlabel="epsilon", ylabel="relative error")
        axes.legend(loc="lower right")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--layout", type=Path, help="as for benchmark.py")
    parser.add_argument("--out", type=Path, default=Path())
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for name, draw in ("accuracy", accuracy_figure), ("runtime", runtime_figure):
        draw(Layout(args.layout), args.threads).savefig(args.out / f"{name}.png", dpi=90)
