"""Which solver makes the model, and the models that the user brings to it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .kinds import NUMBER, SKY_FRAME, Kind, choice
from .predicting import ModelReading
from .record import Record, option

LEAST_SQUARES = "least-squares"
_UNITS = {"k": ("K", 1.0), "mk": ("K", 1e-3), "jy": ("Jy", 1.0), "mjy": ("Jy", 1e-3), "ujy": ("Jy", 1e-6)}
_EXTREME = 1e30  # Beyond this, or its inverse, sums of squares would leave the range of float64.


class PriorRms(NamedTuple):
    value: float
    unit: str  # "K", or "Jy" in a pixel


def _prior_rms(name: str, given: Any) -> PriorRms:
    """From text, or from a Quantity as it prints."""
    match = re.fullmatch(rf"({NUMBER})\s*([a-z]+)(?: ?/ ?pix(?:el)?)?", str(given).strip().lower())
    if not match or match[2] not in _UNITS or not 1 / _EXTREME < float(match[1]) < _EXTREME:
        raise ValueError(
            f"{name}= must be from 1e-30 to 1e30 and have a unit, like 300K or, in a pixel, 10mJy, not {given!r}"
        )
    unit, factor = _UNITS[match[2]]
    return PriorRms(value=float(match[1]) * factor, unit=unit)


@dataclass(frozen=True, eq=False)
class SolverOptions(Record):
    solver: str = option(
        "clean",
        choice("clean", LEAST_SQUARES),
        "CLEAN suits compact sources and sparse arrays, and runs if niter= is given. Regularised least squares suits "
        "diffuse emission and filled arrays, and needs no other option.",
    )
    prior_rms: PriorRms | None = option(
        None,
        Kind("str or Quantity", {"metavar": "300K"}, _prior_rms),
        "For least squares: how far a pixel is expected to be from initial_model= or from 0, in K or in Jy. A lower "
        "value regularises more. By default it is taken from the data.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior_rms is not None and not self.is_least_squares:
            raise ValueError(f'prior_rms= needs solver="{LEAST_SQUARES}"')

    @property
    def is_least_squares(self) -> bool:
        return self.solver == LEAST_SQUARES

    @classmethod
    def idle(cls, given: Mapping[str, Any]) -> Iterator[str]:
        if given.get("solver") == "clean" and not given.get("niter"):
            yield 'solver="clean" needs niter='


@dataclass(frozen=True, eq=False)
class ModelOptions(ModelReading):
    subtract: Any = option(
        None,
        Kind("image, path or a list of them", {"action": "append", "metavar": "MODEL"}),
        "An image or a source list, as for predicting. It is taken from the data, through the same beam, whether or "
        "not it lies in the image, and is not restored. The input is not changed.",
    )
    initial_model: Any = option(
        None,
        Kind("image or path", {"metavar": "MODEL"}),
        "An image on any mesh, or a source list. CLEAN goes on from it, and least squares takes it for the prior. It "
        "is part of the result; what lies outside the image is subtracted.",
    )
    model_frame: str | None = option(None, SKY_FRAME, "The frame of a HEALPix model that does not state one.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subtract is None and self.initial_model is None and self.changed():
            raise ValueError(f"{min(self.changed())}= needs subtract= or initial_model=")
