"""hvox against ducc on your own data: python compare_with_ducc.py OBS.ms|VIS.h5 [--size N] [--epsilon E]

Needs ducc0 0.36 or later. It images the first correlation of the first Visibility in the file with both, and measures
each one's error against the direct sum.
"""

import argparse
import time
from collections.abc import Callable

import ducc0.wgridder
import numpy as np
import xarray as xr

import rascil_hvox as hvox

SPEED_OF_LIGHT = 299792458.0


def best_of_three(job: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    """hvox's first run may include compiling."""
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def compare(visibility: xr.Dataset, size: int, epsilon: float, threads: int) -> None:
    frequency = visibility["frequency"].values
    uvw = visibility["uvw"].values.reshape(-1, 3)
    shape = len(uvw), len(frequency)
    real = np.float32 if epsilon >= 1e-5 else np.float64
    weight: np.ndarray = np.where(visibility["flags"] == 0, visibility["weight"], 0)[..., 0].reshape(shape).astype(real)
    vis = np.where(weight > 0, visibility["vis"].values[..., 0].reshape(shape), 0).astype(np.result_type(real, 1j))
    if not uvw[weight.any(axis=1)].any():
        raise SystemExit("the Visibility has no unflagged baselines")
    longest = abs(uvw[weight.any(axis=1), :2]).max() * frequency.max() / SPEED_OF_LIGHT
    grid = hvox.SinGrid((size, size), cell=min(1 / (3 * longest), 1.2 / size))

    def ours(sky: hvox.SinGrid | np.ndarray, epsilon: float) -> np.ndarray:
        return hvox.vis2dirty(uvw, vis, sky, frequency=frequency, weight=weight, epsilon=epsilon, threads=threads)

    def ducc() -> np.ndarray:
        return ducc0.wgridder.vis2dirty(
            uvw=uvw * [-1, 1, -1],
            freq=frequency,
            vis=vis,
            wgt=weight,
            npix_x=size,
            npix_y=size,
            pixsize_x=grid.cell,
            pixsize_y=grid.cell,
            epsilon=epsilon,
            do_wgridding=True,
            divide_by_n=False,
            nthreads=threads,
        ).T

    rows, columns = np.random.default_rng(0).integers(0, size, (2, 200))
    l = grid.l[columns]
    m = grid.m[rows]
    exact = ours(np.column_stack([l, m, np.sqrt(1 - l * l - m * m)]), epsilon=0)
    cells = []
    for job in ducc, lambda: ours(grid, epsilon):
        seconds, image = best_of_three(job)
        error = np.linalg.norm(image[rows, columns] - exact) / np.linalg.norm(exact)
        cells += [f"{seconds:.3g}", f"{error:.0e}"]
    print(f"{size} x {size} pixels of {np.degrees(grid.cell) * 3600:.4g} arcsec")
    print("| case | samples | ducc0 (s) | its error | hvox (s) | its error |")
    print(f"| your baselines | {np.count_nonzero(weight):,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--size", type=int, default=1024, help="even, as ducc needs")
    parser.add_argument("--epsilon", type=float, default=1e-4)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    compare(hvox.read_visibilities(args.path)[0], args.size, args.epsilon, args.threads)
