"""The problems that are timed."""

from collections.abc import Callable

import healpy
import numpy as np

from rascil_hvox import SinGrid
from rascil_hvox.datamodels.directions import basis

from .contest import Problem, directions
from .layouts import Arrays

FIELD = np.radians(30)
CENTRE = np.pi / 4, -np.pi / 4


def grid(size: int, field: float = FIELD) -> SinGrid:
    return SinGrid((size, size), field / size)


def disc(nside: int, field: float = FIELD) -> np.ndarray:
    axes = basis(*CENTRE)
    return (
        np.transpose(healpy.pix2vec(nside, healpy.query_disc(nside, axes[2], field / 2, nest=True), nest=True)) @ axes.T
    )


def scattered(sky: SinGrid | np.ndarray, count: int = 500) -> np.ndarray:
    size = np.prod(sky.shape) if isinstance(sky, SinGrid) else len(sky)
    return directions(sky, np.random.default_rng(0).choice(size, min(count, size), replace=False))


CASES: dict[str, Callable[[Arrays], Problem]] = {
    "1km": lambda a: Problem("1 km, 3 times, 360²", a.stations.baselines(1e3, 3), grid(360)),
    "3km": lambda a: Problem("3 km, 3 times, 900²", a.stations.baselines(3e3, 3), grid(900)),
    "10km": lambda a: Problem("10 km, 3 times, 3200²", a.stations.baselines(1e4, 3), grid(3200)),
    "deep": lambda a: Problem("deep: 1 km, 100 times, 2048²", a.stations.baselines(1e3, 100), grid(2048)),
    "narrow": lambda a: Problem(
        "narrow: 10 km, 30 times, 1024² over 2°", a.stations.baselines(1e4, 30), grid(1024, np.radians(2))
    ),
    "double": lambda a: Problem("double: 3 km, 900², error 1e-10", a.stations.baselines(3e3, 3), grid(900), 1e-10),
    "healpix": lambda a: Problem(
        "HEALPix nside 4096 disc, 1 km (ducc0: 2096²)", a.stations.baselines(1e3, 3), disc(4096), peer_grid=grid(2096)
    ),
    "scattered": lambda a: Problem(
        "500 scattered pixels, 3 km (ducc0: 900²)",
        a.stations.baselines(3e3, 3),
        scattered(grid(900)),
        peer_grid=grid(900),
    ),
}
# Shapes unlike those above, and corners where ducc0 may win.
OTHER_CASES: dict[str, Callable[[Arrays], Problem]] = {
    "tiny": lambda a: Problem(
        "tiny: 300 m, 1 time, 64² over 8°", a.stations.baselines(300, 1), grid(64, np.radians(8))
    ),
    "wide": lambda a: Problem(
        "wide: 300 m, 20 times, 1024² over 80°", a.stations.baselines(300, 20), grid(1024, np.radians(80))
    ),
    "strip": lambda a: Problem(
        "strip: 3 km, 10 times, 256 x 4096, error 1e-2", a.stations.baselines(3e3, 10), SinGrid((256, 4096), 1e-4), 1e-2
    ),
    "mid": lambda a: Problem(
        "3 km, 20 times, 1500² over 10°, error 1e-7", a.stations.baselines(3e3, 20), grid(1500, np.radians(10)), 1e-7
    ),
    "pencil": lambda a: Problem(
        "pencil: 30 km, 20 times, 512² over 0.2°", a.stations.baselines(3e4, 20), grid(512, np.radians(0.2))
    ),
    "dense": lambda a: Problem(
        "dense: 1 km, 60 times, 256² over 6°, error 1e-10",
        a.stations.baselines(1e3, 60),
        grid(256, np.radians(6)),
        1e-10,
    ),
    "coarse": lambda a: Problem(
        "HEALPix nside 512 disc, 1 km (ducc0: 262²)", a.stations.baselines(1e3, 3), disc(512), peer_grid=grid(262)
    ),
}
