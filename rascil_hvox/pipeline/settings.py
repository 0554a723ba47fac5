"""The options of continuum imaging, checked, and sorted into a record for each step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from rascil_hvox import defaults
from rascil_hvox.datamodels.directions import positive_angle
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.deconvolution.major import Stopping
from rascil_hvox.deconvolution.options import CleanOptions, checked_scales
from rascil_hvox.deconvolution.restoring import FIELD_SKETCH_SIZE, BeamChoice
from rascil_hvox.deconvolution.scales import check_drawable
from rascil_hvox.deconvolution.sketch import SKETCH_SIZE
from rascil_hvox.deconvolution.sketching import Sketching
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.beams.response import response_of
from rascil_hvox.imaging.response import Response
from rascil_hvox.imaging.sensitivity import check_beam_cut
from rascil_hvox.imaging.weighting import Weighting
from rascil_hvox.messages import check_choice, check_count

_MOST_CLUSTER_THREADS = 8  # The most threads that a cluster's transforms are planned for, by default. Arbitrary.
_WIDEST_BEAM = math.radians(15)  # A wider one would be cut off where it is drawn.


def _those_of(record: type, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that are fields of a dataclass."""
    return {field.name: keywords[field.name] for field in fields(record) if field.name in keywords}


def _gridding(keywords: Mapping[str, Any]) -> Options:
    """Workers follow the plans that a serial run would make: CLEAN magnifies the least difference in rounding.

    Each worker has its own default memory, however, which changes a plan only where memory is short.
    """
    epsilon = keywords.get("epsilon", defaults.PIPELINE_EPSILON)
    given = Options(epsilon=epsilon, threads=keywords.get("threads"), max_memory=keywords.get("max_memory"))
    threads, max_memory = given.resources()
    if keywords.get("client") is None:
        return replace(given, threads=threads, max_memory=max_memory)
    return replace(given, threads=given.threads or min(threads, _MOST_CLUSTER_THREADS))


def _beam_choice(given: Any) -> BeamChoice:
    if given is None:
        return None
    if isinstance(given, str) and given == "circular":
        return "circular"
    return positive_angle("restoring_beam", given, most=_WIDEST_BEAM)


@dataclass(frozen=True)
class Settings:
    weighting: Weighting
    stopping: Stopping
    cleaning: CleanOptions
    restoring_beam: BeamChoice
    save_source_list: bool
    gridding: Options
    response: Response
    beam_cut: float
    unit: str  # of the restored images

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "Settings":
        """From some or all of the keywords of `continuum_imaging`."""
        weighting = _those_of(Weighting, keywords) | {"scheme": keywords.get("weighting", defaults.WEIGHTING)}
        if weighting.get("taper") is not None:
            weighting["taper"] = positive_angle("taper", weighting["taper"])
        if keywords.get("chunk_samples") is not None:
            check_count("chunk_samples", keywords["chunk_samples"])
        cleaning = _those_of(CleanOptions, keywords)
        if cleaning.get("scales") is not None:
            cleaning["scales"] = checked_scales(cleaning["scales"])
        return Settings(
            weighting=Weighting(**weighting),
            stopping=Stopping(**_those_of(Stopping, keywords)),
            cleaning=CleanOptions(**cleaning),
            restoring_beam=_beam_choice(keywords.get("restoring_beam")),
            save_source_list=bool(keywords.get("save_source_list")),
            gridding=_gridding(keywords),
            response=response_of(keywords.get("primary_beam"), keywords.get("min_elevation")),
            beam_cut=keywords.get("beam_cut", defaults.BEAM_CUT),
            unit=keywords.get("unit", defaults.UNIT),
        )

    def __post_init__(self) -> None:
        check_beam_cut(self.beam_cut)
        if self.response.is_uniform and self.beam_cut != defaults.BEAM_CUT:
            raise ValueError("beam_cut= needs primary_beam= or min_elevation=")
        check_choice("unit", self.unit, defaults.UNITS)
        if self.unit != defaults.UNIT and not self.stopping.niter:
            raise ValueError("unit= is for the restored image, which needs niter=")

    @property
    def sketching(self) -> Sketching:
        is_cleaned = self.stopping.niter > 0
        return Sketching(
            every_polarisation=is_cleaned,
            by_length=is_cleaned and self.cleaning.multiscale,
            planes_differ=is_cleaned and self.cleaning.join_channels,
            view_capacity=SKETCH_SIZE if is_cleaned else FIELD_SKETCH_SIZE,
        )

    def check_against(self, sky: Sky, planes: Planes) -> None:
        """Refuse what cannot be done on these pixels and planes."""
        check_drawable(self.cleaning.scales or (), sky)
        terms = self.cleaning.fit_spectral_pol
        count = len(planes.frequency)
        if terms is not None and terms > count:
            raise ValueError(
                f"fit_spectral_pol={terms} needs as many planes, and there are {count}: raise channels_out="
            )
        if not self.save_source_list:
            return
        if not self.stopping.niter:
            raise ValueError("save_source_list=True is for CLEAN, which needs niter=")
        if planes.polarisation != ("I",):
            raise ValueError(f"a source list holds Stokes I alone, and the image has {' '.join(planes.polarisation)}")
        if count > 1 and terms is None:
            raise ValueError(
                "a source list holds polynomial spectra, so with several planes save_source_list=True needs "
                "join_channels=True and fit_spectral_pol="
            )
