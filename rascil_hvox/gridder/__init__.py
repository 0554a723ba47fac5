"""The HVOX transform between visibilities and any mesh. It knows no astronomy."""

from .api import Gridder, dirty2vis, vis2dirty
from .arrays import SPEED_OF_LIGHT, check_baselines
from .blocks import working_dtype
from .evaluators.direct import exponential_sum
from .meshes import MOST_HELD_POINTS, Bounds, LazyPoints, Mesh, Points, SinGrid, TurnedPoints, bounds_of
from .options import LEAST_MEMORY, TIGHTEST_EPSILON, Options
from .runs import read_only
from .samples import UvwBand
from .team import Team, even_ranges, limit_threads, reusing_arenas
from .times.arcs import Tolerances
from .times.baselines import BaselineRows, by_antennas, by_stride
from .times.nodes import FEWEST_SAMPLES, TimeNodes, find_nodes, is_safe
from .transform import Transform

__all__ = [
    "FEWEST_SAMPLES",
    "LEAST_MEMORY",
    "MOST_HELD_POINTS",
    "SPEED_OF_LIGHT",
    "TIGHTEST_EPSILON",
    "BaselineRows",
    "Bounds",
    "Gridder",
    "LazyPoints",
    "Mesh",
    "Options",
    "Points",
    "SinGrid",
    "Team",
    "TimeNodes",
    "Tolerances",
    "Transform",
    "TurnedPoints",
    "UvwBand",
    "bounds_of",
    "by_antennas",
    "by_stride",
    "check_baselines",
    "dirty2vis",
    "even_ranges",
    "exponential_sum",
    "find_nodes",
    "is_safe",
    "limit_threads",
    "read_only",
    "reusing_arenas",
    "vis2dirty",
    "working_dtype",
]
