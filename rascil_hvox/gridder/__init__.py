"""The HVOX transform between visibilities and any mesh. It knows no astronomy."""

from .api import Gridder, dirty2vis, vis2dirty
from .arrays import SPEED_OF_LIGHT, check_baselines
from .blocks import working_dtype
from .evaluators.direct import exponential_sum
from .meshes import MOST_HELD_POINTS, LazyPoints, Mesh, Points, SinGrid, TurnedPoints
from .options import LEAST_MEMORY, TIGHTEST_EPSILON, Options
from .runs import read_only
from .samples import UvwBand
from .team import Team, even_ranges, limit_threads, reusing_arenas
from .transform import Transform

__all__ = [
    "LEAST_MEMORY",
    "MOST_HELD_POINTS",
    "SPEED_OF_LIGHT",
    "TIGHTEST_EPSILON",
    "Gridder",
    "LazyPoints",
    "Mesh",
    "Options",
    "Points",
    "SinGrid",
    "Team",
    "Transform",
    "TurnedPoints",
    "UvwBand",
    "check_baselines",
    "dirty2vis",
    "even_ranges",
    "exponential_sum",
    "limit_threads",
    "read_only",
    "reusing_arenas",
    "vis2dirty",
    "working_dtype",
]
