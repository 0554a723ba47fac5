"""hvox beside ducc0 on one problem, at the same measured error."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0.wgridder
import numpy as np

from rascil_hvox import SinGrid, dirty2vis, vis2dirty

C = np.array([299792458.0])
_CHECKED = 400
_LOOSENESS = (0.1, 0.3, 1, 2, 3, 5, 10, 20, 30, 50, 100, 300)  # ducc0's epsilon over the error wanted


def timed(job: Callable[[], Any], seconds: float = 2.0) -> tuple[float, Any]:
    """The best of up to seven runs."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < seconds:
        result = None
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def relative_error(value: np.ndarray, exact: np.ndarray) -> float:
    return float(np.sqrt((abs(value - exact) ** 2).sum() / (abs(exact) ** 2).sum()))


def directions(sky: Any, pixels: np.ndarray) -> np.ndarray:
    if not isinstance(sky, SinGrid):
        return sky[pixels]
    l, m = sky.l[pixels % sky.shape[1]], sky.m[pixels // sky.shape[1]]
    return np.column_stack([l, m, np.sqrt(1 - l * l - m * m)])


@dataclass
class Problem:
    name: str
    uvw: np.ndarray
    sky: Any
    error: float = 1e-4
    peer_grid: SinGrid | None = None  # what ducc0 images in place of a sky that is no grid


class Trial:
    """Random inputs for one sky, and the direct sum on a few of each direction's outputs."""

    def __init__(self, uvw: np.ndarray, sky: Any, dtype: type) -> None:
        random, shape = np.random.default_rng(0), sky.shape if isinstance(sky, SinGrid) else (len(sky),)
        self.vis = random.normal(size=2 * len(uvw)).astype(dtype).view(np.result_type(dtype, np.complex64))
        self.image = random.standard_normal(shape, dtype)
        self._pixels = random.integers(0, self.image.size, _CHECKED)
        self._samples = random.integers(0, len(uvw), _CHECKED)
        self._dirty = vis2dirty(uvw, self.vis, directions(sky, self._pixels), epsilon=0)
        self._predicted = dirty2vis(uvw[self._samples], self.image, sky, epsilon=0)

    def invert_error(self, dirty: np.ndarray) -> float:
        return relative_error(dirty[np.unravel_index(self._pixels, dirty.shape)], self._dirty)

    def predict_error(self, vis: np.ndarray) -> float:
        return relative_error(vis[self._samples], self._predicted)


def ducc_jobs(
    uvw: np.ndarray, grid: SinGrid, trial: Trial, threads: int, w_term: bool = True
) -> tuple[Callable[[float], np.ndarray], ...]:
    """Invert and predict as functions of epsilon, with our signs and axes. Converting the inputs is not timed."""
    common = {"uvw": uvw * [-1, 1, -1], "freq": C, "pixsize_x": grid.cell, "pixsize_y": grid.cell, "nthreads": threads}
    common |= {"do_wgridding": w_term, "divide_by_n": False}
    image, (ny, nx) = np.ascontiguousarray(trial.image.T), grid.shape
    return (
        lambda epsilon: (
            ducc0.wgridder.vis2dirty(vis=trial.vis[:, None], npix_x=nx, npix_y=ny, epsilon=epsilon, **common).T
        ),
        lambda epsilon: ducc0.wgridder.dirty2vis(dirty=image, epsilon=epsilon, **common)[:, 0],
    )


class Run(NamedTuple):
    seconds: float
    error: float
    epsilon: float


def _loosest(job: Callable[[float], np.ndarray], measure: Callable[[np.ndarray], float], wanted: float) -> Run:
    """ducc0's fastest run that meets the error, from epsilons up to the first that does not."""

    def run(step: int) -> Run:
        epsilon = min(wanted * _LOOSENESS[step], 0.5)
        seconds, result = timed(lambda: job(epsilon))
        return Run(seconds, measure(result), epsilon)

    step = _LOOSENESS.index(10)
    runs = [run(step)]
    met = runs[0].error <= wanted
    while (runs[-1].error <= wanted) == met and 0 < step < len(_LOOSENESS) - 1:
        step += 1 if met else -1
        runs.append(run(step))
    return min((run for run in runs if run.error <= wanted), default=runs[-1])


class Result(NamedTuple):
    problem: Problem
    ours: tuple[Run, Run]  # invert, predict
    ducc: tuple[Run, Run]


def dtype_for(error: float) -> type:
    return np.float32 if error >= 1e-5 else np.float64


def contest(problem: Problem, threads: int) -> Result:
    """hvox runs at epsilon = the error wanted, with planning counted."""
    uvw, sky = problem.uvw, problem.sky
    options: dict[str, Any] = {"epsilon": problem.error, "threads": threads}
    trial, ours = Trial(uvw, sky, dtype_for(problem.error)), []
    jobs = lambda: vis2dirty(uvw, trial.vis, sky, **options), lambda: dirty2vis(uvw, trial.image, sky, **options)
    for job, measure in zip(jobs, (trial.invert_error, trial.predict_error), strict=True):
        job()  # Compiles.
        seconds, result = timed(job, 4)
        ours.append(Run(seconds, measure(result), problem.error))
    grid = problem.peer_grid or sky
    peer = trial if grid is sky else Trial(uvw, grid, dtype_for(problem.error))
    invert, predict = ducc_jobs(uvw, grid, peer, threads)
    ducc = _loosest(invert, peer.invert_error, problem.error), _loosest(predict, peer.predict_error, problem.error)
    return Result(problem, (ours[0], ours[1]), ducc)


def table_row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def table_header(*columns: str) -> str:
    return table_row(*columns) + "\n" + table_row(*["---"] * len(columns))


def format_header() -> str:
    return table_header(
        "case",
        "samples",
        "ducc0 invert, predict (s)",
        "hvox (s)",
        "ducc0 epsilon",
        "ducc0 error",
        "hvox error",
        "ratio",
    )


def format_row(result: Result) -> str:
    """The ratio is that of the slower direction; the errors are the larger of the two."""
    ratio = min(theirs.seconds / ours.seconds for theirs, ours in zip(result.ducc, result.ours, strict=True))
    times = [", ".join(f"{run.seconds:.3g}" for run in runs) for runs in (result.ducc, result.ours)]
    errors = [max(run.error for run in runs) for runs in (result.ducc, result.ours)]
    cells = [
        f"{len(result.problem.uvw):,}",
        *times,
        ", ".join(f"{run.epsilon:.0e}" for run in result.ducc),
        *(f"{error:.0e}" for error in errors),
    ]
    return table_row(
        result.problem.name, *cells, f"{ratio:.1f}x" + " (ERROR NOT MET)" * (max(errors) > result.problem.error)
    )
