"""Benchmark sections on the gridder and on RASCIL's two functions."""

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
from rascil_hvox.gridder import Team
from rascil_hvox.gridder.plan import Plan
from rascil_hvox.gridder.planning.auto import AutoPlanner
from rascil_hvox.gridder.planning.grouping import group_samples
from rascil_hvox.gridder.planning.shells import Shell
from rascil_hvox.gridder.route import Route

from .cases import CASES, CENTRE, FIELD, OTHER_CASES, grid
from .contest import C, directions, in_turns, relative_error
from .layouts import Arrays
from .observations import OBSERVATIONS
from .process import in_new_process, resident_bytes, working_bytes
from .timing import table_header, table_row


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


def as_ng_is_called(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("epsilon 1e-12", "ducc0 (s)", "hvox (s)", "ratio", "hvox, four polarisations over one")
    for name in "1km", "3km":
        problem = CASES[name](arrays)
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
            ours = [
                partial(function, _visibility(uvw, data), _image(sky, model), threads=threads) for data, model in frames
            ]
            ours[0]()  # It compiles.
            one, four, theirs = in_turns(*ours, peer, seconds=8)
            yield table_row(
                f"{function.__name__}, {name}",
                f"{theirs:.3g}",
                f"{one:.3g}",
                f"{theirs / one:.1f}x",
                f"{four / one:.1f}",
            )


def four_polarisations(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("four polarisations over one", "vis2dirty", "dirty2vis")
    for name in "low-16", "meerkat-64":
        problem = OBSERVATIONS[name](arrays)
        options: dict[str, Any] = problem.options(threads) | {"epsilon": 1e-4}
        vis = problem.noise(4)
        images = hvox.vis2dirty(problem.uvw, vis, problem.sky, **options)
        ratios = []
        for function, values in (hvox.vis2dirty, vis), (hvox.dirty2vis, images):
            one, four = in_turns(
                *(partial(function, problem.uvw, v, problem.sky, **options) for v in (values[0], values))
            )
            ratios.append(f"{four / one:.1f}")
        yield table_row(name, *ratios)


def _peak_working_memory(arrays: Arrays, name: str, limit: float, threads: int, method: str) -> float:
    problem = (CASES | OBSERVATIONS)[name](arrays)
    options: dict[str, Any] = problem.options(threads) | {
        "epsilon": problem.error,
        "max_memory": limit,
        "method": method,
    }
    vis = problem.noise()
    image = hvox.vis2dirty(problem.uvw, vis, problem.sky, **options)  # These also load the kernels.
    hvox.dirty2vis(problem.uvw, image, problem.sky, **options)
    jobs = (hvox.vis2dirty, vis), (hvox.dirty2vis, image)
    return max(
        working_bytes(partial(function, problem.uvw, values, problem.sky, **options)) for function, values in jobs
    )


def working_memory(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("case", "max_memory (MB)", "peak resident, less inputs and outputs (MB)")
    for name, limit, method in (
        ("3km", 2e7, "auto"),
        ("10km", 1e8, "auto"),
        ("healpix", 5e7, "auto"),
        ("low-256", 1e8, "auto"),
        ("meerkat-64", 3e8, "auto"),
        ("1km", 3e8, "paper"),
    ):
        peak = in_new_process(_peak_working_memory, arrays, name, limit, threads, method)
        yield table_row(f"{name}, {method}", f"{limit / 1e6:.0f}", f"{peak / 1e6:.0f}")


def planner_against_sweep(arrays: Arrays, threads: int) -> Iterator[str]:
    """Every tiling, and some cuts in the samples, estimated at under twice the cost of the planner's choice."""
    yield table_header("case", "partitions tried", "chosen over best")
    for name in "1km", "3km", "deep", "narrow", "double", "healpix", "wide", "low-16":
        problem = (CASES | OTHER_CASES | OBSERVATIONS)[name](arrays)
        gridder = hvox.Gridder(problem.uvw, problem.sky, epsilon=problem.error, **problem.options(threads))
        transform = gridder._transform
        plans = [transform.plan]
        budget = transform.plan.budget
        with Team(threads) as team:
            samples = group_samples(transform.bands, transform.mesh, budget, team, compress=True)
            planner = AutoPlanner(samples, transform.mesh, transform.mesh.visible, budget, team)
            whole = Shell.of(samples, team)
            end = len(whole.steps)
            partitions = []
            for family in planner.families():
                tilings = ((level, family.tiling(level)) for level in range(24))
                partitions += [[planner.price(whole, family, level, tiling)] for level, tiling in tilings if tiling]
            for cut in {whole.cut(share) for share in (0.01, 0.1, 0.3, 0.6)} - {end}:
                partitions.append([planner.best(whole.part(0, cut)), planner.best(whole.part(cut, end))])
            for choices in partitions:
                if sum(choice.seconds for choice in choices) < 2 * plans[0].seconds:
                    blocks = sorted(planner.blocks_of(choices), key=lambda block: -block.cost.seconds)
                    plans.append(replace(plans[0], blocks=blocks))
        times = in_turns(*(partial(_invert_by, gridder, plan, problem.noise()) for plan in plans))
        yield table_row(name, len(plans), f"{times[0] / min(times):.2f}")


def _invert_by(gridder: hvox.Gridder, plan: Plan, vis: np.ndarray) -> None:
    gridder._transform._route = Route(plan, gridder._transform.mesh)
    gridder.invert(vis)


def _largest(arrays: Arrays, radius: float, size: int, on_healpix: bool, threads: int) -> list[Any]:
    options: dict[str, Any] = {"epsilon": 1e-4, "threads": threads}
    uvw = arrays.stations.baselines(radius, 3)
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


def largest_cases(arrays: Arrays, threads: int) -> Iterator[str]:
    yield table_header("epsilon 1e-4", "pixels", "invert, predict (s)", "peak memory of the process (GB)", "errors")
    for name, *case in (
        ("30 km, 8640²", 3e4, 8640, False),
        ("100 km, 13500²", 1e5, 13500, False),
        ("10 km, HEALPix nside 23000", 1e4, 23000, True),
    ):
        yield table_row(name, *in_new_process(_largest, arrays, *case, threads))
