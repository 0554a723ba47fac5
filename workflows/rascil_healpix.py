"""RASCIL's continuum pipeline on the sphere: simulates three sources over 40 degrees, and writes restored.fits.

Needs RASCIL. The only lines that differ from a run on an Image are marked.
"""

from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from rascil.workflows import continuum_imaging_skymodel_list_rsexecute_workflow, weight_list_rsexecute_workflow
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import rascil_hvox  # hvox

try:  # RASCIL 1.x and 2.x
    from ska_sdp_datamodels.configuration import create_named_configuration
    from ska_sdp_datamodels.science_data_model import PolarisationFrame
    from ska_sdp_datamodels.sky_model import SkyComponent
    from ska_sdp_datamodels.visibility import create_visibility
    from ska_sdp_func_python.imaging import dft_skycomponent_visibility
except ImportError:  # RASCIL 0.7
    from rascil.data_models import PolarisationFrame
    from rascil.data_models import Skycomponent as SkyComponent
    from rascil.processing_components import create_blockvisibility as create_visibility
    from rascil.processing_components import create_named_configuration, dft_skycomponent_visibility

STOKES_I = PolarisationFrame("stokesI")
CENTRE = SkyCoord(15, -45, unit="deg")
SOURCES = {3.0: SkyCoord(30, -38, unit="deg"), 2.0: SkyCoord(12, -47, unit="deg"), 1.0: SkyCoord(0, -58, unit="deg")}

rascil_hvox.register(epsilon=1e-5)  # hvox


def simulate(frequency: np.ndarray) -> Any:
    array = create_named_configuration("LOWBD2", rmax=150.0)
    times = np.linspace(-0.6, 0.6, 7)
    width = np.array([5e6])
    vis = create_visibility(array, times, frequency, CENTRE, channel_bandwidth=width, polarisation_frame=STOKES_I)
    components = [
        SkyComponent(direction, frequency, flux=np.array([[flux]]), polarisation_frame=STOKES_I)
        for flux, direction in SOURCES.items()
    ]
    return dft_skycomponent_visibility(vis, components)


if __name__ == "__main__":
    rsexecute.set_client(use_dask=False)
    vis_list = [simulate(np.array([frequency])) for frequency in (0.95e8, 1e8, 1.05e8)]
    models = [rascil_hvox.create_healpix_image_from_visibility(vis, fov="40deg", nside=512) for vis in vis_list]  # hvox
    vis_list = weight_list_rsexecute_workflow(vis_list, models, weighting="robust", robustness=0.0)
    graph = continuum_imaging_skymodel_list_rsexecute_workflow(
        vis_list, models, context="ng", algorithm="mmclean", nmoment=2, scales=[0], niter=1000, nmajor=3, gain=0.2,
        fractional_threshold=0.1, threshold=0.003,
    )  # fmt: skip
    residuals, restored, _ = rsexecute.compute(graph, sync=True)
    rascil_hvox.write_image(restored[1], "restored.fits", overwrite=True)
    peaks = restored[1]["pixels"].data.max(), abs(residuals[1][0]["pixels"].data).max()
    print("restored.fits: peak {:.3f} Jy/beam; residual peak {:.4f} Jy/beam".format(*peaks))
