"""The HVOX transform between visibilities and any mesh. It knows no astronomy."""

from .api import Gridder, dirty2vis, vis2dirty
from .meshes import LazyPoints, SinGrid

__all__ = ["Gridder", "LazyPoints", "SinGrid", "dirty2vis", "vis2dirty"]
