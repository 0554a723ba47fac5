"""How the instrument sees the sky; `imaging/beams/response.py` makes the response, and checks these."""

from dataclasses import dataclass
from typing import Any

from rascil_hvox.angles import parse_angle

from .kinds import Kind
from .record import Record, option


@dataclass(frozen=True, eq=False)
class InstrumentOptions(Record):
    primary_beam: Any = option(
        None,
        Kind("str, path or callable", {"metavar": "SPEC"}),
        "A formula, such as cos:2 of the zenith angle, airy, airy:13.5m or gaussian:1.2deg@1.4GHz; or a beamfits "
        "file. Images and models are then in true flux. In Python it may also be a function of ICRS unit vectors "
        "(n, 3), a frequency in Hz and an MJD in seconds, which returns the power (n,), with a peak of 1.",
    )
    min_elevation: Any = option(
        None,
        Kind("angle", {"type": parse_angle, "metavar": "5deg"}),
        "Below it the beam is 0; by default 0 if there is a primary beam. Alone, it gives a beam of 1 above it.",
    )
