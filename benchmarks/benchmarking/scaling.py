"""Benchmark sections on the gridder and on RASCIL's two functions."""

import hashlib
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import ducc0.wgridder
import numpy as np
import xarray as xr
from astropy.coordinates import SkyCoord

import rascil_hvox as hvox
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import FRAMES
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.datamodels.visibility import DIMS
from rascil_hvox.gridder.blocks import Budget, Samples
from rascil_hvox.gridder.meshes import Points
from rascil_hvox.gridder.plan import Plan
from rascil_hvox.gridder.planning.auto import AutoPlanner
from rascil_hvox.gridder.planning.shells import Shell

from .cases import CASES, CENTRE, FIELD, OTHER_CASES, grid
from .contest import C, directions, relative_error, table_header, table_row, timed
from .layouts import Layout
from .process import in_new_process, reset_peak, resident_bytes


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]


def _visibility(uvw: np.ndarray, frame: str) -> xr.Dataset:
    """The least that the schema needs. At this frequency a metre is a wavelength."""
    vis = _noise(1, len(uvw), 1, len(FRAMES[frame]))
    variables = {"vis": (DIMS, vis), "weight": (DIMS, np.ones(vis.shape)), "flags": (DIMS, np.zeros(vis.shape, int))}
    coords = {"frequency": C, "polarisation": list(FRAMES[frame])}
    return xr.Dataset(
        variables | {"uvw": ((*DIMS[:2], "spatial"), uvw[None])}, coords, {"phasecentre": SkyCoord(*CENTRE, unit="rad")}
    )


def _image(sky: hvox.SinGrid, frame: str) -> xr.Dataset:
    planes = Planes(C, FRAMES[frame])
    return make_image(
        _noise(*planes.shape, *sky.shape).real.copy(), SinGeometry.centred(sky.shape, sky.cell, CENTRE), planes
    )


def _warm(job: Any) -> float:
    job()
    return timed(job)[0]


def as_ng_is_called(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("epsilon 1e-12", "ducc0 (s)", "hvox (s)", "ratio", "hvox, four polarisations over one")
    for name in "1km", "3km":
        problem = CASES[name](layout)
        uvw, sky = problem.uvw, problem.sky
        vis, image, weight = _noise(len(uvw), 1), _noise(*sky.shape).real.copy(), np.ones((len(uvw), 1))
        common = sky.cell, sky.cell, 0, 0, 1e-12, True, threads
        peers: dict[Any, Any] = {
            hvox.invert_hvox: partial(
                ducc0.wgridder.ms2dirty, uvw, C, vis, weight, *sky.shape, *common, double_precision_accumulation=True
            ),
            hvox.predict_hvox: partial(ducc0.wgridder.dirty2ms, uvw, C, image, None, *common),
        }
        for function, peer in peers.items():
            frames = ("stokesI", "stokesI"), ("linear", "stokesIQUV")
            one, four = (
                _warm(partial(function, _visibility(uvw, data), _image(sky, model), threads=threads))
                for data, model in frames
            )
            theirs = timed(peer)[0]
            yield table_row(
                f"{function.__name__}, {name}",
                f"{theirs:.3g}",
                f"{one:.3g}",
                f"{theirs / one:.1f}x",
                f"{four / one:.1f}",
            )


def _both_ways(uvw: np.ndarray, sky: Any, **options: Any) -> np.ndarray:
    vis = _noise(len(uvw))
    image = hvox.vis2dirty(uvw, vis, sky, **options)
    return np.array(
        [
            _warm(partial(hvox.vis2dirty, uvw, vis, sky, **options)),
            _warm(partial(hvox.dirty2vis, uvw, image, sky, **options)),
        ]
    )


def samples_and_threads(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("ratio of times", "invert", "predict")
    times = {
        count: _both_ways(layout.baselines(1e3, count), grid(1024), epsilon=1e-4, threads=threads)
        for count in (3, 30, 300)
    }
    for few in 3, 30:
        yield table_row(
            f"1 km, 1024²: {10 * few} times over {few}", *(f"{ratio:.1f}" for ratio in times[10 * few] / times[few])
        )
    for name in "10km", "deep", "double", "healpix":
        problem = CASES[name](layout)
        one, many = (
            _both_ways(problem.uvw, problem.sky, epsilon=problem.error, threads=count) for count in (1, threads)
        )
        yield table_row(f"{name}: 1 thread over {threads}", *(f"{ratio:.2f}" for ratio in one / many))


def _peak_working_memory(layout: Layout, name: str, limit: float, threads: int, method: str) -> float:
    problem, peaks = CASES[name](layout), []
    options: dict[str, Any] = {"epsilon": problem.error, "threads": threads, "max_memory": limit, "method": method}
    vis = _noise(len(problem.uvw))
    image = hvox.vis2dirty(problem.uvw, vis, problem.sky, **options)  # These also load the kernels.
    hvox.dirty2vis(problem.uvw, image, problem.sky, **options)
    for function, values in (hvox.vis2dirty, vis), (hvox.dirty2vis, image):
        reset_peak()
        before, result = resident_bytes("VmRSS"), function(problem.uvw, values, problem.sky, **options)
        peaks.append(resident_bytes() - before - result.nbytes)
    return max(peaks)


def working_memory(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("case", "max_memory (MB)", "peak resident, less inputs and outputs (MB)")
    for name, limit, method in (
        ("3km", 2e7, "auto"),
        ("10km", 1e8, "auto"),
        ("deep", 1e8, "auto"),
        ("healpix", 5e7, "auto"),
        ("1km", 3e8, "paper"),
    ):
        peak = in_new_process(_peak_working_memory, layout, name, limit, threads, method)
        yield table_row(f"{name}, {method}", f"{limit / 1e6:.0f}", f"{peak / 1e6:.0f}")


def planner_against_sweep(layout: Layout, threads: int) -> Iterator[str]:
    """Every tiling, and some cuts in the samples, estimated at under three times the cost of the planner's choice."""
    yield table_header("case", "partitions tried", "chosen over best")
    for name in "1km", "3km", "10km", "deep", "narrow", "double", "healpix", "wide":
        problem = (CASES | OTHER_CASES)[name](layout)
        gridder = hvox.Gridder(problem.uvw, problem.sky, epsilon=problem.error, threads=threads)
        vis = _noise(len(problem.uvw))
        chosen, mesh = (
            gridder._transform.plan,
            problem.sky if isinstance(problem.sky, hvox.SinGrid) else Points(problem.sky),
        )
        planner = AutoPlanner(
            Samples.whole(problem.uvw), mesh, mesh.visible, Budget(problem.error, threads, chosen.budget.nbytes)
        )
        whole, partitions = Shell.of(planner.samples), []
        for family in planner.families(whole):
            tilings = ((level, family.tiling(level)) for level in range(24))
            partitions += [[planner.price(whole, family, level, tiling)] for level, tiling in tilings if tiling]
        for cut in {whole.cut(share) for share in (0.01, 0.1, 0.3, 0.6)} - {len(whole.octaves)}:
            partitions.append([planner.best(whole.part(0, cut)), planner.best(whole.part(cut, len(whole.octaves)))])
        plans: list[Plan] = [chosen]
        for choices in partitions:
            if sum(choice.seconds for choice in choices) * threads < 3 * chosen.seconds:
                plans.append(
                    replace(
                        chosen, blocks=sorted((b for c in choices for b in planner.build(c)), key=lambda b: -b.seconds)
                    )
                )
        best = np.full(len(plans), np.inf)
        for k, plan in [*enumerate(plans)] * 2:
            gridder._transform.plan = plan
            best[k] = min(best[k], timed(partial(gridder.invert, vis), 0.3)[0])
        yield table_row(name, len(plans), f"{best[0] / best.min():.2f}")


def planning_share(layout: Layout, threads: int) -> Iterator[str]:
    """What a cache of plans could save in a major cycle, and what it would cost to look a plan up."""
    yield table_header("epsilon 1e-12", "invert (s)", "planning (s)", "hashing uvw and the pixels (s)")
    for name in "1km", "3km", "healpix":
        problem = CASES[name](layout)
        plan = partial(hvox.Gridder.borrowing, problem.uvw, problem.sky, epsilon=1e-12, threads=threads)
        arrays: list[Any] = [problem.uvw, *([np.arange(len(problem.sky))] if name == "healpix" else [])]
        times = _warm(partial(plan().invert, _noise(len(problem.uvw)))), _warm(plan)
        hashing = sum(_warm(partial(hashlib.sha1, array)) for array in arrays)
        yield table_row(name, *(f"{seconds:.2g}" for seconds in (*times, hashing)))


def _largest(layout: Layout, radius: float, size: int, on_healpix: bool, threads: int) -> list[Any]:
    options: dict[str, Any] = {"epsilon": 1e-4, "threads": threads}
    uvw = layout.baselines(radius, 3)
    random, start = np.random.default_rng(0), time.perf_counter()
    sky: Any
    if on_healpix:
        vis = _visibility(uvw, "stokesI")
        dirty = hvox.invert_hvox(
            vis, hvox.create_healpix_image_from_visibility(vis, fov=FIELD, nside=size), normalise=False, **options
        )[0]
        dirty.attrs["unit"], values, flat = "Jy/pixel", vis["vis"].values.ravel(), dirty["pixels"].values.reshape(-1)
        middle = time.perf_counter()
        predicted = hvox.predict_hvox(vis, dirty, **options)["vis"].values.ravel()
        sky, lmn = sky_of(dirty).mesh, sky_of(dirty).lmn
    else:
        sky, values = grid(size), _noise(len(uvw))
        flat, lmn = hvox.vis2dirty(uvw, values, sky, **options).reshape(-1), partial(directions, sky)
        middle = time.perf_counter()
        predicted = hvox.dirty2vis(uvw, flat.reshape(sky.shape), sky, **options)
    end, peak = time.perf_counter(), resident_bytes()
    pixels, samples = random.integers(0, len(flat), 400), random.integers(0, len(uvw), 64)
    exact = hvox.dirty2vis(uvw[samples], flat.reshape(sky.shape), sky, epsilon=0)
    errors = (
        relative_error(flat[pixels], hvox.vis2dirty(uvw, values, lmn(pixels), epsilon=0)),
        relative_error(predicted[samples], exact),
    )
    return [
        f"{len(flat):,}",
        f"{middle - start:.1f}, {end - middle:.1f}",
        f"{peak / 1e9:.1f}",
        f"{errors[0]:.0e}, {errors[1]:.0e}",
    ]


def largest_cases(layout: Layout, threads: int) -> Iterator[str]:
    yield table_header("epsilon 1e-4", "pixels", "invert, predict (s)", "peak memory of the process (GB)", "errors")
    for name, *case in (
        ("30 km, 8640²", 3e4, 8640, False),
        ("100 km, 13500²", 1e5, 13500, False),
        ("10 km, HEALPix nside 23000", 1e4, 23000, True),
    ):
        yield table_row(name, *in_new_process(_largest, layout, *case, threads))
