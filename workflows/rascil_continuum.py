"""RASCIL's continuum pipeline on hvox: simulates three sources, cleans them, and writes restored.fits.

Needs RASCIL. The only lines that differ from a run on ng are marked.
"""

from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from rascil.workflows import continuum_imaging_skymodel_list_rsexecute_workflow
from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

import rascil_hvox  # hvox

try:  # RASCIL 1.x and 2.x
    from ska_sdp_datamodels.configuration import create_named_configuration
    from ska_sdp_datamodels.science_data_model import PolarisationFrame
    from ska_sdp_datamodels.visibility import create_visibility
    from ska_sdp_func_python.imaging import create_image_from_visibility, predict_visibility
except ImportError:  # RASCIL 0.7
    from rascil.data_models import PolarisationFrame
    from rascil.processing_components import create_blockvisibility as create_visibility
    from rascil.processing_components import create_image_from_visibility, create_named_configuration
    from rascil.processing_components import predict_blockvisibility as predict_visibility

rascil_hvox.register()  # hvox


def simulate(frequency: float) -> tuple[Any, Any]:
    """A Visibility of the sources, and an empty image."""
    vis = create_visibility(
        create_named_configuration("LOWBD2", rmax=300.0),
        np.linspace(-0.6, 0.6, 5),
        np.array([frequency]),
        SkyCoord(15, -45, unit="deg"),
        channel_bandwidth=np.array([5e6]),
        polarisation_frame=PolarisationFrame("stokesI"),
    )
    template = create_image_from_visibility(vis, npixel=256, cellsize=0.0015, override_cellsize=False)
    sky = template.copy(deep=True)
    sky["pixels"].data[0, 0, [90, 140, 180], [100, 170, 70]] = 3, 2, 1
    return predict_visibility(vis, sky, gridder="hvox"), template  # hvox


def run_pipeline() -> None:
    vis_list, templates = zip(*map(simulate, (0.95e8, 1e8, 1.05e8)), strict=True)
    graph = continuum_imaging_skymodel_list_rsexecute_workflow(
        list(vis_list), list(templates), context="ng", algorithm="hogbom", niter=500, nmajor=3, gain=0.2,
        fractional_threshold=0.1, threshold=0.005, psf_support=64,
        gridder="hvox",  # hvox
    )  # fmt: skip
    residuals, restored, _ = rsexecute.compute(graph, sync=True)
    rascil_hvox.write_image(restored[1], "restored.fits", overwrite=True)
    peaks = restored[1]["pixels"].data.max(), abs(residuals[1][0]["pixels"].data).max()
    print("restored.fits: peak {:.3f} Jy/beam; residual peak {:.4f} Jy/beam".format(*peaks))


if __name__ == "__main__":
    rsexecute.set_client(use_dask=False)
    run_pipeline()
