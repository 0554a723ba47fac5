"""Images all the data, pass by pass, and normalises the sums."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rascil_hvox.angles import format_angle
from rascil_hvox.datamodels.components import Components
from rascil_hvox.deconvolution.interface import Plane, Psf
from rascil_hvox.deconvolution.major import Residuals
from rascil_hvox.deconvolution.sketch import Sketch
from rascil_hvox.gridder import Team
from rascil_hvox.imaging.density import Density
from rascil_hvox.imaging.image_model import Model
from rascil_hvox.imaging.operator import MeasurementOperator, normalise_images
from rascil_hvox.imaging.runners import Runner
from rascil_hvox.imaging.sensitivity import Sensitivity
from rascil_hvox.imaging.weighting import ImagingWeights, Weighting
from rascil_hvox.messages import warn
from rascil_hvox.progress import StageProgress, stage_of

from .passes import NO_DATA, Sketching, density_pass, first_pass, residual_pass
from .sums import ByPlane, FirstLook, Residual

_COARSEST_PIXEL = 0.75  # Of the finest fringe; coarser pixels draw a warning. Arbitrary.


class FirstImages(NamedTuple):
    dirty: Residuals
    psf_images: np.ndarray  # (frequency, polarisation, size)
    psf: Psf  # without CLEAN, only for fitting the restoring beams
    sensitivity: Sensitivity | None = None  # if there is a primary beam


class Imager:
    """Call `first_images` first: it settles the weights that `residuals` uses."""

    _density_pass: Callable[..., ByPlane[Density]] = staticmethod(density_pass)
    _residual_pass: Callable[..., ByPlane[Residual]] = staticmethod(residual_pass)

    def __init__(
        self, operator: MeasurementOperator, runner: Runner, weighting: Weighting, progress: StageProgress | None
    ) -> None:
        self._operator = operator
        self._runner = runner
        self._weighting = weighting
        self._progress = progress
        self._weights: dict[int, ImagingWeights] = {}
        self.sumwt = np.zeros(operator.planes.shape)

    def _imaging_weights(self) -> dict[int, ImagingWeights]:
        sky = self._operator.sky
        with Team(self._operator.gridding.resources().threads) as team:
            if not self._weighting.needs_density:
                natural = ImagingWeights(self._weighting, sky, density=None, team=team)
                return dict.fromkeys(range(len(self.sumwt)), natural)
            densities = self._runner.reduce(self._density_pass, progress=stage_of(self._progress, "weighting")).planes
            if self._weighting.join_channels and densities:
                joined = Density.summed(list(densities.values()))
                return dict.fromkeys(densities, ImagingWeights(self._weighting, sky, joined, team))
            return {plane: ImagingWeights(self._weighting, sky, density, team) for plane, density in densities.items()}

    def first_images(self, sketching: Sketching) -> FirstImages:
        self._weights = self._imaging_weights()
        sums = self._runner.reduce(first_pass, self._weights, sketching, progress=stage_of(self._progress, "imaging"))
        self._take_weights(sums)
        return self._first_images(sums)

    def _take_weights(self, sums: ByPlane[FirstLook]) -> None:
        """Record each plane's sum of weights, and check that there is something to image."""
        for plane, look in sums.planes.items():
            self.sumwt[plane] = look.sumwt
        self._check(sums)

    def _first_images(self, sums: ByPlane[FirstLook]) -> FirstImages:
        sketches: dict[Plane, Sketch] = {}
        for plane, look in sums.planes.items():
            sketches |= {(plane, pol): sketch for pol, sketch in enumerate(look.sketches) if look.sumwt[pol] > 0}
        return FirstImages(
            dirty=self._residuals({plane: look.dirty for plane, look in sums.planes.items()}),
            psf_images=self._normalised({plane: look.psf for plane, look in sums.planes.items()}),
            psf=Psf(
                sky=self._operator.sky, sketches=sketches, sumwt=self.sumwt, frequency=self._operator.planes.frequency
            ),
        )

    def residuals(self, components: Components, cycle: int) -> Residuals:
        model = Model.of(components, self._operator.sky)
        progress = stage_of(self._progress, f"major cycle {cycle}")
        return self._residuals(self._runner.reduce(self._residual_pass, self._weights, model, progress=progress).planes)

    def _residuals(self, sums: dict[int, Residual]) -> Residuals:
        misfit = np.zeros(self.sumwt.shape)
        for plane, residual in sums.items():
            misfit[plane] = residual.misfit
        return Residuals(images=self._normalised({plane: sums[plane].image for plane in sums}), misfit=misfit)

    def _cube(self, images: dict[int, np.ndarray]) -> np.ndarray:
        shape = (*self.sumwt.shape, self._operator.sky.size)
        if shape[0] == 1 and 0 in images and images[0].shape == shape[1:]:  # A large image is not copied.
            cube = np.require(images[0], requirements="W")[None]
        else:
            cube = np.zeros(shape)
            for plane, image in images.items():
                cube[plane] = image
        return cube

    def _normalise(self, cube: np.ndarray) -> None:
        normalise_images(cube, self.sumwt)

    def _normalised(self, images: dict[int, np.ndarray]) -> np.ndarray:
        cube = self._cube(images)
        self._normalise(cube)
        return cube

    def _check(self, sums: ByPlane[FirstLook]) -> None:
        """Refuse data with nothing to image, and warn of what makes an image doubtful."""
        if sums.not_finite:
            warn(f"dropped {sums.not_finite} unflagged samples whose data, weight or UVW are not finite")
        longest = max((look.longest.wavelengths for look in sums.planes.values()), default=0)
        if not (self.sumwt.any() and longest):
            raise ValueError(NO_DATA)
        if not any(look.dirty.misfit.any() for look in sums.planes.values()):
            warn("every unflagged visibility is zero: is this the right data column?")
        if sums.crosses_horizon:
            warn(
                "the field crosses the horizon, below which an array sees mirror images of the sky: pass "
                'min_elevation="0deg", or primary_beam='
            )
        names = self._operator.planes.polarisation
        empty = [f"{channel} ({names[pol]})" for channel, pol in np.argwhere(self.sumwt == 0)]
        if empty:
            warn(f"no unflagged data for plane {', '.join(empty)}: it is left zero")
        pixel_size = self._operator.sky.pixel_size
        if pixel_size * longest > _COARSEST_PIXEL:
            warn(
                f"the mesh is too coarse for the beam: pixels are {format_angle(pixel_size)} and the finest fringe is "
                f"{format_angle(1 / longest)}, so sources between pixels will look faint"
            )
