"""Radio-interferometric imaging on HEALPix and any other mesh, by the HVOX method.

PYTEST_DONT_REWRITE: the package holds a pytest plugin, and pytest would warn if it had been imported first.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use: the array functions do not need astropy or xarray, and --help needs nothing.
_HOMES = {
    ".gridder": ("Gridder", "SinGrid", "dirty2vis", "vis2dirty"),
    ".datamodels.image_classes": ("HealpixImage",),
    ".datamodels.healpix": ("create_healpix_image",),
    ".imaging.resample": ("resample_image",),
    ".io.images.formats": ("read_image", "write_image"),
    ".io.images.hdf5": ("read_hdf5_image",),
    ".io.images.healpix_fits": ("read_healpix_image", "write_healpix_image"),
    ".io.visibilities.formats": ("read_visibilities",),
    ".io.visibilities.hdf5": ("read_hdf5_visibility",),
    ".io.visibilities.measurement_set.datasets": ("read_measurement_set",),
    ".pipeline.coadd": ("coadd_products",),
    ".pipeline.continuum": ("continuum_imaging",),
    ".pipeline.measurement_operator": ("MeasurementOperator",),
    ".pipeline.predict": ("predict_into",),
    ".pipeline.result": ("ContinuumResult",),
    ".pipeline.template": ("create_template",),
    ".plotting.figure": ("plot_image",),
    ".plugin.registration": ("register", "unregister"),
    ".plugin.sums": ("sum_invert_results",),
    ".plugin.templates": ("create_healpix_image_from_visibility",),
    ".plugin.transforms": ("invert_hvox", "predict_hvox"),
}
__all__ = [name for names in _HOMES.values() for name in names]

if TYPE_CHECKING:
    from .datamodels.healpix import create_healpix_image as create_healpix_image
    from .datamodels.image_classes import HealpixImage as HealpixImage
    from .gridder import Gridder as Gridder
    from .gridder import SinGrid as SinGrid
    from .gridder import dirty2vis as dirty2vis
    from .gridder import vis2dirty as vis2dirty
    from .imaging.resample import resample_image as resample_image
    from .io.images.formats import read_image as read_image
    from .io.images.formats import write_image as write_image
    from .io.images.hdf5 import read_hdf5_image as read_hdf5_image
    from .io.images.healpix_fits import read_healpix_image as read_healpix_image
    from .io.images.healpix_fits import write_healpix_image as write_healpix_image
    from .io.visibilities.formats import read_visibilities as read_visibilities
    from .io.visibilities.hdf5 import read_hdf5_visibility as read_hdf5_visibility
    from .io.visibilities.measurement_set.datasets import read_measurement_set as read_measurement_set
    from .pipeline.coadd import coadd_products as coadd_products
    from .pipeline.continuum import continuum_imaging as continuum_imaging
    from .pipeline.measurement_operator import MeasurementOperator as MeasurementOperator
    from .pipeline.predict import predict_into as predict_into
    from .pipeline.result import ContinuumResult as ContinuumResult
    from .pipeline.template import create_template as create_template
    from .plotting.figure import plot_image as plot_image
    from .plugin.registration import register as register
    from .plugin.registration import unregister as unregister
    from .plugin.sums import sum_invert_results as sum_invert_results
    from .plugin.templates import create_healpix_image_from_visibility as create_healpix_image_from_visibility
    from .plugin.transforms import invert_hvox as invert_hvox
    from .plugin.transforms import predict_hvox as predict_hvox


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
