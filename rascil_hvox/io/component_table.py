"""Components as the table that is written to ECSV."""

import numpy as np
from astropy.table import Table

from rascil_hvox.datamodels.components import Components
from rascil_hvox.datamodels.directions import angles, rotate
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky


def component_table(components: Components, sky: Sky, planes: Planes) -> Table:
    """A row for each pixel that has flux in a plane; plane by plane, and brightest first."""
    points = components.as_points(sky)
    channel, pol, point = np.nonzero(points.flux)
    ra, dec = np.degrees(angles(rotate(sky.lmn(points.pixels[point]), sky.basis)))
    flux = points.flux[channel, pol, point]
    table = Table(
        [ra, dec, flux, planes.frequency[channel], np.array(planes.polarisation)[pol]],
        names=("ra", "dec", "flux", "frequency", "stokes"),
        units={"ra": "deg", "dec": "deg", "flux": "Jy", "frequency": "Hz"},
        meta={"frame": "icrs"},
    )
    return table[np.lexsort((-abs(flux), pol, channel))]
