"""hvox against ducc on your own Visibility: python compare_with_ducc.py OBS.ms|VIS.h5 [--size N] [--epsilon E]

Needs ducc0 0.36 or later. It images the first polarisation of the first Visibility in the file; `compare` takes any.
"""

import argparse

import numpy as np
import xarray as xr

import rascil_hvox as hvox
from benchmarking.contest import Problem, contest, format_header, format_row
from rascil_hvox.datamodels.visibility import chunk_of, wavelengths


def compare(vis: xr.Dataset, size: int, epsilon: float, threads: int) -> None:
    data = chunk_of(vis)
    uvw = wavelengths(data.uvw, data.band.frequency)[((data.flag == 0) & (data.weight > 0))[..., 0].ravel()]
    if not uvw.any():
        raise SystemExit("the Visibility has no unflagged baselines")
    cell = min(1 / (3 * np.abs(uvw[:, :2]).max()), 1.2 / size)
    print(f"{len(uvw)} samples on {size} x {size} pixels of {np.degrees(cell) * 3600:.4g} arcsec")
    print(
        format_header(),
        format_row(contest(Problem("your baselines", uvw, hvox.SinGrid((size, size), cell), epsilon), threads)),
        sep="\n",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--size", type=int, default=1024, help="even, as ducc needs")
    parser.add_argument("--epsilon", type=float, default=1e-4)
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    first = (
        hvox.read_hdf5_visibility(args.path, index=0)
        if args.path.endswith((".h5", ".hdf5", ".hdf"))
        else hvox.read_measurement_set(args.path)[0]
    )
    compare(first, args.size, args.epsilon, args.threads)
