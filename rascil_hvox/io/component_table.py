"""Components as the table that is written to ECSV."""

from __future__ import annotations

import numpy as np

from rascil_hvox import deferred
from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky


def component_table(components: Components, sky: Sky, planes: Planes) -> deferred.table.Table:
    """A row for each component that has flux in a plane; plane by plane, and brightest first."""
    channel, pol, component = np.nonzero(components.flux)
    ra, dec = np.degrees(angles(rotate(sky.lmn(components.pixels[component]), sky.basis)))
    flux = components.flux[channel, pol, component]
    table = deferred.table.Table(
        [ra, dec, flux, planes.frequency[channel], np.array(planes.polarisation)[pol]],
        names=("ra", "dec", "flux", "frequency", "stokes"),
        units={"ra": "deg", "dec": "deg", "flux": "Jy", "frequency": "Hz"},
        meta={"frame": "icrs"},
    )
    if not components.are_points:
        table["fwhm"] = deferred.table.Column(np.degrees(components.widths[component]), unit="deg")
    return table[np.lexsort((-abs(flux), pol, channel))]
