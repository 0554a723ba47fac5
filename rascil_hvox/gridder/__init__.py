"""The HVOX transform between visibilities and any mesh. It knows no astronomy."""

from .api import Gridder, dirty2vis, vis2dirty
from .evaluators.direct import exponential_sum
from .executor import limit_threads
from .meshes import LazyPoints, Mesh, Points, SinGrid
from .options import TIGHTEST_EPSILON, Options, checked_uvw
from .transform import Transform

__all__ = [
    "TIGHTEST_EPSILON",
    "Gridder",
    "LazyPoints",
    "Mesh",
    "Options",
    "Points",
    "SinGrid",
    "Transform",
    "checked_uvw",
    "dirty2vis",
    "exponential_sum",
    "limit_threads",
    "vis2dirty",
]
