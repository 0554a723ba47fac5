"""The empty image that the arguments of `image` ask for."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np
import xarray as xr

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels import healpix
from rascil_hvox.datamodels.directions import SPEED_OF_LIGHT, angles, basis
from rascil_hvox.datamodels.image import SinGeometry, make_image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import PARALLEL_HANDS
from rascil_hvox.pipeline.continuum import require_memory_for
from rascil_hvox.pipeline.inputs import Input

from .console import log

_ONLY_FOR = {"healpix": ("nside", "order", "frame"), "sin": ("size", "scale")}


def mesh_of(args: Namespace) -> str:
    mesh = args.mesh or ("sin" if args.size or args.scale else "healpix")
    for other in _ONLY_FOR.keys() - {mesh}:
        for name in (name for name in _ONLY_FOR[other] if getattr(args, name)):
            raise ValueError(f"--{name} is for --mesh {other}, not {mesh}")
    if args.size and (len(args.size) > 2 or (args.scale and args.fov)):
        raise ValueError("--size takes one or two numbers, and either --scale or --fov")
    if mesh == "sin" and (args.fov or 0) > math.pi * (1 + 1e-12):
        raise ValueError("a SIN grid covers at most --fov 180deg; use --mesh healpix")
    return mesh


def planes_of(args: Namespace, inputs: list[Input]) -> Planes:
    frequency, width = (np.concatenate([band[k] for source in inputs for band in source.bands]) for k in (0, 1))
    return Planes.spanning(
        frequency, width, args.channels_out, (args.pol,) if args.pol in PARALLEL_HANDS else tuple(args.pol)
    )


def _centre(inputs: list[Input]) -> tuple[tuple[float, float], float]:
    """The middle of the phase centres, and how far the farthest is from it."""
    centres = sorted({centre for source in inputs for centre in source.centres})
    vectors = np.array([basis(*centre)[2] for centre in centres])
    if np.ptp(vectors, axis=0).max() < 1e-14:
        return inputs[0].centres[0], 0.0
    ra, dec = map(float, angles(vectors.mean(axis=0)))
    return (ra, dec), float(np.arccos(np.clip(vectors @ basis(ra, dec)[2], -1, 1)).max())


def _default_fov(inputs: list[Input]) -> float:
    diameters = [source.dish_diameter or 0 for source in inputs]
    if not min(diameters) > 0:
        raise ValueError("the antennas have no dish diameter to choose a field of view from: pass --fov")
    lowest = min(band[0].min() for source in inputs for band in source.bands)
    return min(2 * SPEED_OF_LIGHT / lowest / min(diameters), math.pi)


def make_template(
    args: Namespace, inputs: list[Input], planes: Planes, longest_baseline: Callable[[], float]
) -> xr.Dataset:
    """`longest_baseline` reads the data, so it is asked only if it is needed."""
    centre, spread = _centre(inputs)
    if mesh_of(args) == "healpix":
        fov = min((args.fov or _default_fov(inputs)) + 2 * spread, 2 * math.pi)
        nside = args.nside or healpix.nside_for(longest_baseline())
        order = args.order or "ring"
        frame = args.frame or "icrs"
        healpix.check_scheme(nside, order, frame)
        require_memory_for(healpix.disc_pixel_count(nside, fov), planes, bool(args.niter))
        template: xr.Dataset = healpix.empty_healpix_image(nside, planes, order, frame, (centre, fov))
        size = format_angle(healpix.pixel_size(nside))
        mesh = (
            f"HEALPix, nside {nside} ({size}), {order}, {frame}, a {format_angle(fov)} disc of "
            f"{template.sizes['pixel']:,} pixels"
        )
    else:
        width = 0.0
        if args.fov or not args.size:
            width = 2 * math.sin(min((args.fov or _default_fov(inputs)) / 2 + spread, math.pi / 2))
        if args.size and width:
            cell = width / max(args.size)
        else:
            cell = args.scale or 1 / (healpix.PIXELS_PER_FRINGE * longest_baseline())
        sides = args.size or [2 * math.ceil(width / cell / 2)]
        shape = sides[-1], sides[0]
        if spread > math.asin(min(max(shape) * cell / 2, 1)):
            warnings.warn(
                f"the grid lies between phase centres that are up to {format_angle(spread)} away, and "
                "does not reach them: use --fov",
                stacklevel=1,
            )
        require_memory_for(math.prod(shape), planes, bool(args.niter))
        template = make_image(np.zeros(planes.shape + shape), SinGeometry.centred(shape, cell, centre), planes)
        mesh = f"SIN grid, {shape[1]} x {shape[0]} pixels of {format_angle(cell)}"
    log.info("mesh: %s, about RA %.6f, Dec %.6f", mesh, math.degrees(centre[0]) % 360, math.degrees(centre[1]))
    return template
