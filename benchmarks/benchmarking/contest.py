"""hvox beside ducc0 on one problem, at the same measured error."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import ducc0.wgridder
import numpy as np
from scipy.ndimage import map_coordinates

from rascil_hvox import SinGrid, dirty2vis, vis2dirty

from .timing import table_header, table_row

C = np.array([299792458.0])  # At this frequency a metre is a wavelength.
_LONG_ROUNDS = 25.0  # Seconds, after which fewer than three rounds will do.
_CHECKED = 300  # Outputs on which each error is measured.
_LOOSENESS = (0.1, 0.3, 1, 2, 3, 5, 7, 10, 20, 30, 50, 100, 300)  # Epsilon over the error wanted.

Job = Callable[[float], np.ndarray]  # A transform, as a function of epsilon.


def relative_error(value: np.ndarray, exact: np.ndarray) -> float:
    return float(np.sqrt((abs(value - exact) ** 2).sum() / (abs(exact) ** 2).sum()))


def directions(sky: Any, pixels: np.ndarray) -> np.ndarray:
    if not isinstance(sky, SinGrid):
        return sky[pixels]
    l = sky.l[pixels % sky.shape[1]]
    m = sky.m[pixels // sky.shape[1]]
    return np.column_stack([l, m, np.sqrt(1 - l * l - m * m)])


def dtype_for(error: float) -> type:
    return np.float32 if error >= 1e-5 else np.float64


@dataclass
class Problem:
    name: str
    uvw: np.ndarray  # wavelengths; or, with `frequency`, metres
    sky: Any
    error: float = 1e-4
    peer_grid: SinGrid | None = None  # what ducc0 images in place of a sky that is no grid
    frequency: np.ndarray | None = None
    is_snapshot: bool = False  # It is only inverted, and ducc0's interpolation to the sky is counted.

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its visibilities."""
        return (len(self.uvw),) if self.frequency is None else (len(self.uvw), len(self.frequency))

    def noise(self, *leading: int) -> np.ndarray:
        real = dtype_for(self.error)
        pairs = np.random.default_rng(0).standard_normal((*leading, *self.shape, 2), real)
        return pairs.view(np.result_type(real, np.complex64))[..., 0]

    def options(self, threads: int) -> dict[str, Any]:
        """For hvox. Results are of the precision that ducc0's are."""
        return {"frequency": self.frequency, "threads": threads, "dtype": dtype_for(self.error)}


class Trial:
    """Random inputs for one sky, and the direct sum on a few of each direction's outputs."""

    def __init__(self, problem: Problem, sky: Any) -> None:
        random = np.random.default_rng(1)
        is_grid = isinstance(sky, SinGrid)
        self.vis = problem.noise()
        self.image = random.standard_normal(sky.shape if is_grid else len(sky), dtype_for(problem.error))
        self._pixels = random.integers(0, sky.visible.size if is_grid else len(sky), _CHECKED)
        if is_grid:
            self._pixels = sky.visible.at(self._pixels)
        checked = directions(sky, self._pixels)
        self._dirty = vis2dirty(problem.uvw, self.vis, checked, frequency=problem.frequency, epsilon=0)
        if not problem.is_snapshot:
            self._samples = random.integers(0, self.vis.size, _CHECKED)
            scales = np.ones(1) if problem.frequency is None else problem.frequency / C
            rows, channels = np.divmod(self._samples, len(scales))
            self._predicted = dirty2vis(problem.uvw[rows] * scales[channels, None], self.image, sky, epsilon=0)

    def invert_error(self, dirty: np.ndarray) -> float:
        return relative_error(dirty[np.unravel_index(self._pixels, dirty.shape)], self._dirty)

    def predict_error(self, vis: np.ndarray) -> float:
        return relative_error(vis.reshape(-1)[self._samples], self._predicted)


def bilinear(image: np.ndarray, places: np.ndarray, threads: int = 1) -> np.ndarray:
    """At (row or column, point)."""
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(lambda part: map_coordinates(image, part, order=1), np.array_split(places, threads, axis=1))
    return np.concatenate(list(parts))


def places_on(grid: SinGrid, lmn: np.ndarray) -> np.ndarray:
    return np.array([grid.shape[0] // 2 + lmn[:, 1] / grid.cell, grid.shape[1] // 2 - lmn[:, 0] / grid.cell])


def ducc_jobs(problem: Problem, grid: SinGrid, trial: Trial, threads: int, w_term: bool = True) -> tuple[Job, Job]:
    """Invert and predict, with our signs and axes. Converting the inputs is not timed."""
    frequency = C if problem.frequency is None else problem.frequency
    rising = slice(None, None, -1 if frequency[0] > frequency[-1] else 1)  # ducc0 takes no other order.
    common = {
        "uvw": problem.uvw * [-1, 1, -1],
        "freq": frequency[rising].copy(),
        "pixsize_x": grid.cell,
        "pixsize_y": grid.cell,
        "nthreads": threads,
        "do_wgridding": w_term,
        "divide_by_n": False,
    }
    vis = np.ascontiguousarray(trial.vis.reshape(len(problem.uvw), -1)[:, rising])
    image = np.ascontiguousarray(trial.image.T)
    rows, columns = grid.shape
    places = places_on(grid, problem.sky) if problem.is_snapshot else None

    def invert(epsilon: float) -> np.ndarray:
        dirty = ducc0.wgridder.vis2dirty(vis=vis, npix_x=columns, npix_y=rows, epsilon=epsilon, **common).T
        if places is not None:
            bilinear(dirty, places, threads)  # Its time is counted, but its error is not.
        return dirty

    return invert, lambda epsilon: ducc0.wgridder.dirty2vis(dirty=image, epsilon=epsilon, **common)[:, rising]


class Run(NamedTuple):
    seconds: float
    error: float
    epsilon: float


def _run(job: Job, measure: Callable[[np.ndarray], float], epsilon: float) -> Run:
    start = time.perf_counter()
    result = job(epsilon)
    return Run(seconds=time.perf_counter() - start, error=measure(result), epsilon=epsilon)


def _loosest(job: Job, measure: Callable[[np.ndarray], float], wanted: float) -> Run:
    """A run at the last epsilon that meets the error before one that does not."""
    step = _LOOSENESS.index(5)
    runs = [_run(job, measure, wanted * _LOOSENESS[step])]
    is_met = runs[0].error <= wanted
    while (runs[-1].error <= wanted) == is_met and 0 < step < len(_LOOSENESS) - 1:
        step += 1 if is_met else -1
        if wanted * _LOOSENESS[step] > 0.1:
            break
        runs.append(_run(job, measure, wanted * _LOOSENESS[step]))
    return max((run for run in runs if run.error <= wanted), key=lambda run: run.epsilon, default=runs[-1])


def in_turns(*jobs: Callable[[], Any], seconds: float = 3.0) -> list[float]:
    """The median time of each. They take turns, so that a machine whose speed drifts favours none."""
    rounds: list[list[float]] = []
    while np.sum(rounds) < (_LONG_ROUNDS if len(rounds) < 3 else seconds) and len(rounds) < 25:
        rounds.append([])
        for job in jobs:
            start = time.perf_counter()
            job()
            rounds[-1].append(time.perf_counter() - start)
    return np.median(rounds, axis=0).tolist()


class Direction(NamedTuple):
    ours: Run
    ducc: Run


def _direction(ours: Job, our_error: Any, ducc: Job, ducc_error: Any, wanted: float) -> Direction:
    our_run = _loosest(ours, our_error, wanted)
    ducc_run = _loosest(ducc, ducc_error, wanted)
    our_seconds, ducc_seconds = in_turns(lambda: ours(our_run.epsilon), lambda: ducc(ducc_run.epsilon))
    return Direction(ours=our_run._replace(seconds=our_seconds), ducc=ducc_run._replace(seconds=ducc_seconds))


def contest(problem: Problem, threads: int) -> list[Direction]:
    """Invert and predict, each peer at the loosest epsilon that meets the error; planning is counted."""
    options = problem.options(threads)
    trial = Trial(problem, problem.sky)
    grid = problem.peer_grid or problem.sky
    peer = trial if grid is problem.sky else Trial(problem, grid)
    ducc_invert, ducc_predict = ducc_jobs(problem, grid, peer, threads)

    def invert(epsilon: float) -> np.ndarray:
        return vis2dirty(problem.uvw, trial.vis, problem.sky, epsilon=epsilon, **options)

    def predict(epsilon: float) -> np.ndarray:
        return dirty2vis(problem.uvw, trial.image, problem.sky, epsilon=epsilon, **options)

    results = [_direction(invert, trial.invert_error, ducc_invert, peer.invert_error, problem.error)]
    if not problem.is_snapshot:
        results.append(_direction(predict, trial.predict_error, ducc_predict, peer.predict_error, problem.error))
    return results


def format_header() -> str:
    columns = "case", "samples", "ducc0 invert, predict (s)", "hvox (s)", "epsilon: ducc0, hvox", "error: ducc0, hvox"
    return table_header(*columns, "ratio")


def format_row(problem: Problem, results: list[Direction]) -> str:
    """The ratio is that of the slower direction; epsilons are the tighter of the two, and errors the larger."""
    peers = [result.ducc for result in results], [result.ours for result in results]
    errors = [max(run.error for run in runs) for runs in peers]
    ratio = min(result.ducc.seconds / result.ours.seconds for result in results)
    return table_row(
        problem.name,
        f"{np.prod(problem.shape):,}",
        *(", ".join(f"{run.seconds:.3g}" for run in runs) for runs in peers),
        ", ".join(f"{min(run.epsilon for run in runs):.0e}" for runs in peers),
        ", ".join(f"{error:.0e}" for error in errors),
        f"{ratio:.1f}x" if max(errors) <= problem.error else f"{ratio:.1f}x (ERROR NOT MET)",
    )
