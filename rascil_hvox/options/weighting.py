"""How samples are weighted; `imaging/weighting.py` has the formulae."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rascil_hvox.messages import check_number

from .kinds import ANGLE, NOT_NEGATIVE, REAL, choice, number
from .record import Record, option

_LEAST_UV = number("0 or more wavelengths", lambda limit: 0 <= limit < math.inf)


@dataclass(frozen=True, eq=False)
class Weighting(Record):
    weighting: str | None = option(
        None,
        choice("natural", "uniform", "briggs"),
        "How samples are weighted by their density in the uv plane. By default natural, or briggs if robust= is given.",
        aliases=("--weight",),
    )
    robust: float | None = option(
        None,
        number("from -10 to 10", lambda robust: abs(robust) <= 10).shown_as("R"),
        "Briggs's parameter: about -2 is uniform, and about 2 natural. By default 0.",
    )
    rank_filter: float = option(
        3.0,
        NOT_NEGATIVE.shown_as("LEVEL"),
        "A uv cell's weight is limited to this many times the mean of its neighbours'; 0 for no limit.",
    )
    taper: float | None = option(None, ANGLE.shown_as("10arcmin"), "The FWHM on the sky of a Gaussian taper.")
    min_uv: float = option(
        0.0, _LEAST_UV.shown_as("WAVELENGTHS"), "Samples at a shorter uv distance, in wavelengths, are left out."
    )
    max_uv: float = option(
        math.inf, REAL.shown_as("WAVELENGTHS"), "Samples at a longer uv distance, in wavelengths, are left out."
    )
    # All frequency planes then share one density, so that their mean is weighted as one plane of the whole band is.
    # `CleanOptions` declares it.
    join_channels: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("max_uv", self.max_uv, "more wavelengths than min_uv", lambda limit: limit > self.min_uv)

    @classmethod
    def idle(cls, given: Mapping[str, Any]) -> Iterator[str]:
        if "robust" in given and given.get("weighting", "briggs") != "briggs":
            yield f'robust= is for weighting="briggs", not {given["weighting"]}'

    @property
    def scheme(self) -> str:
        return self.weighting or ("natural" if self.robust is None else "briggs")

    @property
    def robustness(self) -> float:
        return self.robust or 0.0

    @property
    def needs_density(self) -> bool:
        return self.scheme != "natural"

    @property
    def is_tapered(self) -> bool:
        return bool(self.taper or self.min_uv or self.max_uv < math.inf)
