"""CLEAN's major cycles on a few baselines, with the explicit sum in place of the operator."""

import numpy as np

from builders import image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.deconvolution.clean import Clean
from rascil_hvox.deconvolution.interface import Psf
from rascil_hvox.deconvolution.major import MajorCycles
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.bound import Residuals
from rascil_hvox.options.clean import CleanOptions
from reference import fringes


class Problem:
    """`flux` is (frequency, polarisation, source), of points on some pixels. `noise` is in Jy/beam, by frequency."""

    def __init__(self, flux, pixels=(700,), noise=0.0, names=("I",), baselines=400):
        random = np.random.default_rng(0)
        flux = np.array(flux, float)
        self.sky = sky_of(image())
        self.planes = Planes(np.linspace(1e8, 2e8, len(flux)), names)
        uvw = random.normal(0, 25, (baselines, 3))
        self._fringes = fringes(uvw, self.sky.lmn(np.arange(self.sky.size))).conj().T
        self._vis = flux @ self._fringes[list(pixels)]
        sigmas = np.reshape(noise, (-1, 1, 1)) * np.sqrt(baselines)
        self._vis += sigmas * (random.normal(size=(*self._vis.shape, 2)) @ [1, 1j])
        sketch = Sketch.drawn(uvw, np.ones(1), np.ones((baselines, 1)), seed=[0])
        sketches = dict.fromkeys(np.ndindex(self.planes.shape), sketch)
        self.psf = Psf(self.sky, sketches, sumwt=np.ones(self.planes.shape), frequency=self.planes.frequency)
        self.dirty = self._residuals(self._vis)

    def _residuals(self, vis):
        images = np.tensordot(vis.conj(), self._fringes, (2, 1)).real / vis.shape[2]
        return Residuals(images=np.ascontiguousarray(images), misfit=(abs(vis) ** 2).sum(axis=2))

    def residuals_of(self, model, cycle):
        return self._residuals(self._vis - np.tensordot(model.image(self.sky), self._fringes, 1))

    def cleaned(self, mask=True, epsilon=1e-5, **options):
        options = CleanOptions(**{"niter": 9999} | options)
        cycles = MajorCycles(
            clean=Clean(self.psf, self.planes.polarisation, options, Options(threads=1)),
            planes=self.planes,
            mask=np.broadcast_to(mask, self.dirty.images.shape),
            epsilon=epsilon,
            dirty=self.dirty,
        )
        cycles.run(self.residuals_of)
        return cycles
