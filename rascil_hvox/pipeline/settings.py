"""The options of continuum imaging, in their records, with the rules that tie one record to another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import Sky
from rascil_hvox.datamodels.units import KELVIN
from rascil_hvox.deconvolution.restoring import FIELD_SKETCH_SIZE
from rascil_hvox.deconvolution.scales import check_drawable
from rascil_hvox.deconvolution.sketch import SKETCH_SIZE
from rascil_hvox.deconvolution.sketching import Sketching
from rascil_hvox.gridder import Options
from rascil_hvox.imaging.beams.response import response_of
from rascil_hvox.imaging.conventions import WSCLEAN
from rascil_hvox.imaging.operator import Operator
from rascil_hvox.messages import warn
from rascil_hvox.options.clean import CleanOptions
from rascil_hvox.options.data import DataChoice
from rascil_hvox.options.instrument import InstrumentOptions
from rascil_hvox.options.products import ProductOptions
from rascil_hvox.options.running import RunOptions
from rascil_hvox.options.solving import ModelOptions, SolverOptions
from rascil_hvox.options.weighting import Weighting
from rascil_hvox.progress import StageProgress

from .given import GivenModels
from .result import PRODUCTS

RECORDS = (
    DataChoice,
    Weighting,
    InstrumentOptions,
    SolverOptions,
    ModelOptions,
    CleanOptions,
    ProductOptions,
    RunOptions,
)
_ALSO_FOR_LEAST_SQUARES = {"niter", "mask", "join_channels"}
_MOST_CLUSTER_THREADS = 8  # The most threads that a cluster's transforms are planned for, by default. Arbitrary.


def operator_of(instrument: InstrumentOptions, running: RunOptions) -> Operator:
    """Workers follow the plans that a serial run would make: CLEAN magnifies the least difference in rounding.

    Each worker has its own default memory, however, which changes a plan only where memory is short.
    """
    given = Options(epsilon=running.epsilon, threads=running.threads, max_memory=running.max_memory)
    threads, max_memory = given.resources()
    if running.client is None:
        gridding = replace(given, threads=threads, max_memory=max_memory)
    else:
        gridding = replace(given, threads=given.threads or min(threads, _MOST_CLUSTER_THREADS))
    response = response_of(instrument.primary_beam, instrument.min_elevation)
    return Operator(response=response, convention=WSCLEAN, gridding=gridding)


@dataclass(frozen=True)
class Settings:
    data: DataChoice
    weighting: Weighting
    instrument: InstrumentOptions
    solving: SolverOptions
    models: GivenModels
    cleaning: CleanOptions
    products: ProductOptions
    running: RunOptions
    operator: Operator

    @staticmethod
    def of(keywords: Mapping[str, Any]) -> "Settings":
        """From some or all of the options of `continuum_imaging`."""
        undeclared = keywords.keys() - {name for record in RECORDS for name in record.options()}
        if undeclared:
            raise TypeError(f"no record declares the option {min(undeclared)!r}")
        instrument = InstrumentOptions.of(keywords)
        running = RunOptions.of(keywords)
        return Settings(
            data=DataChoice.of(keywords),
            weighting=Weighting.of(keywords),
            instrument=instrument,
            solving=SolverOptions.of(keywords),
            cleaning=CleanOptions.of(keywords),
            products=ProductOptions.of(keywords),
            running=running,
            operator=operator_of(instrument, running),
            models=GivenModels.read(ModelOptions.of(keywords), instrument),
        )

    def running_with(self, client: Any, progress: StageProgress) -> "Settings":
        running = replace(self.running, client=client, progress=progress)
        return replace(self, running=running, operator=operator_of(self.instrument, running))

    @property
    def is_cleaned(self) -> bool:
        return self.cleaning.niter > 0 and not self.solving.is_least_squares

    @property
    def is_restored(self) -> bool:
        has_model = self.is_cleaned or self.solving.is_least_squares or bool(self.models.initial)
        return has_model or self.products.unit == KELVIN

    @property
    def product_names(self) -> list[str]:
        """Those of a `ContinuumResult` that it will have."""
        is_made = dict.fromkeys(("model", "residual", "image"), self.is_restored) | {
            "weight": not self.operator.response.is_uniform,
            "noise": self.products.save_noise,
            "components": self.is_cleaned,
            "source_list": self.products.save_source_list,
            "mfs": self.cleaning.join_channels,
        }
        return [name for name in PRODUCTS if is_made.get(name, True)]

    def __post_init__(self) -> None:
        changed = self.products.changed()
        if "beam_cut" in changed and self.operator.response.is_uniform:
            raise ValueError("beam_cut= needs primary_beam= or min_elevation=")
        if self.solving.is_least_squares:
            for_clean = (self.cleaning.changed().keys() - _ALSO_FOR_LEAST_SQUARES) | changed.keys() & {
                "save_source_list"
            }
            if for_clean:
                raise ValueError(f'{min(for_clean)}= is for CLEAN, not for solver="{self.solving.solver}"')
        if "save_source_list" in changed and not self.cleaning.niter:
            raise ValueError("save_source_list=True is for CLEAN, which needs niter=")

    def warn_of_idle_options(self) -> None:
        """The command refuses these. Python cannot: released programs pass them, and get a right result."""
        for record in self.weighting, self.cleaning:
            for reason in record.idle(record.changed() | self.solving.changed()):
                warn(reason)

    @property
    def sketching(self) -> Sketching:
        is_cleaned = self.is_cleaned
        return Sketching(
            every_polarisation=self.is_restored,
            by_length=is_cleaned and self.cleaning.multiscale,
            planes_differ=is_cleaned and self.cleaning.join_channels,
            view_capacity=SKETCH_SIZE if is_cleaned else FIELD_SKETCH_SIZE,
        )

    def check_plane_count(self, count: int) -> None:
        terms = self.cleaning.fit_spectral_pol
        if terms is not None and terms > count:
            raise ValueError(
                f"fit_spectral_pol={terms} needs as many planes, and there are {count}: raise channels_out="
            )

    def check_against(self, sky: Sky, planes: Planes) -> None:
        """Refuse what cannot be done on these pixels and planes."""
        check_drawable(self.cleaning.scales or (), sky)
        terms = self.cleaning.fit_spectral_pol
        count = len(planes.frequency)
        self.check_plane_count(count)
        if not self.products.save_source_list:
            return
        if planes.polarisation != ("I",):
            raise ValueError(f"a source list holds Stokes I alone, and the image has {' '.join(planes.polarisation)}")
        if count > 1 and terms is None:
            raise ValueError(
                "a source list holds polynomial spectra, so with several planes save_source_list=True needs "
                "join_channels=True and fit_spectral_pol="
            )
