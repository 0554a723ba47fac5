"""Radio-interferometric imaging on HEALPix and any other mesh, by the HVOX method."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use: the array functions do not need astropy or xarray, and --help needs nothing.
_HOMES = {
    ".gridder": ("Gridder", "SinGrid", "dirty2vis", "vis2dirty"),
    ".models.healpix": ("HealpixImage", "create_healpix_image", "create_healpix_image_from_visibility"),
    ".imaging.transforms": ("invert_hvox", "predict_hvox"),
    ".imaging.resample": ("resample_image",),
    ".imaging.sums": ("sum_invert_results",),
    ".files.healpix_fits": ("read_healpix_image", "write_healpix_image"),
    ".files.hdf5": ("read_hdf5_image", "read_hdf5_visibility"),
    ".files.images": ("read_image", "write_image"),
    ".files.ms_visibility": ("read_measurement_set",),
    ".pipeline.continuum": ("ContinuumResult", "continuum_imaging"),
    ".plugin.registration": ("register", "unregister"),
}
__all__ = [name for names in _HOMES.values() for name in names]

if TYPE_CHECKING:
    from .files.hdf5 import read_hdf5_image as read_hdf5_image
    from .files.hdf5 import read_hdf5_visibility as read_hdf5_visibility
    from .files.healpix_fits import read_healpix_image as read_healpix_image
    from .files.healpix_fits import write_healpix_image as write_healpix_image
    from .files.images import read_image as read_image
    from .files.images import write_image as write_image
    from .files.ms_visibility import read_measurement_set as read_measurement_set
    from .gridder import Gridder as Gridder
    from .gridder import SinGrid as SinGrid
    from .gridder import dirty2vis as dirty2vis
    from .gridder import vis2dirty as vis2dirty
    from .imaging.resample import resample_image as resample_image
    from .imaging.sums import sum_invert_results as sum_invert_results
    from .imaging.transforms import invert_hvox as invert_hvox
    from .imaging.transforms import predict_hvox as predict_hvox
    from .models.healpix import HealpixImage as HealpixImage
    from .models.healpix import create_healpix_image as create_healpix_image
    from .models.healpix import create_healpix_image_from_visibility as create_healpix_image_from_visibility
    from .pipeline.continuum import ContinuumResult as ContinuumResult
    from .pipeline.continuum import continuum_imaging as continuum_imaging
    from .plugin.registration import register as register
    from .plugin.registration import unregister as unregister


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
