"""What continuum imaging makes, and how a picture is drawn."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from rascil_hvox.angles import positive_angle

from .kinds import COUNT, REAL, SKY_FRAME, SWITCH, Kind, choice, number, parse_angle_or
from .record import Record, option

BeamChoice = Literal["circular"] | float | None  # A number is a FWHM in radians.
_WIDEST_BEAM = math.radians(15)  # A wider one would be cut off where it is drawn.


def _restoring_beam(name: str, given: Any) -> BeamChoice:
    if isinstance(given, str) and given == "circular":
        return "circular"
    return positive_angle(name, given, most=_WIDEST_BEAM)


@dataclass(frozen=True, eq=False)
class ProductOptions(Record):
    restoring_beam: BeamChoice = option(
        None,
        Kind(
            'angle or "circular"', {"type": parse_angle_or("circular"), "metavar": "30arcsec|circular"}, _restoring_beam
        ),
        "A round beam of this FWHM, or of the fitted beam's area, in place of the fitted beam.",
    )
    unit: str = option(
        "Jy/beam",
        choice("Jy/beam", "K"),
        "Of the restored image. Kelvin is Rayleigh-Jeans, over the restoring beam's solid angle at each pixel.",
    )
    beam_cut: float = option(
        0.05,
        number("from 0 to under 1", lambda cut: 0 <= cut < 1).shown_as("B"),
        "With a primary beam, pixels are blank where the weight is under the square of this times its peak.",
    )
    save_source_list: bool = option(
        False,
        SWITCH,
        "Give the components as a source list for WSClean and DP3: the result's `source_list`, and PREFIX-sources.txt.",
    )
    intervals_out: int | None = option(
        None,
        COUNT,
        "Image this many intervals apart, each with an equal number of the data's times. The command names them "
        "PREFIX-t0000-*, PREFIX-t0001-* and so on.",
    )


@dataclass(frozen=True, eq=False)
class PictureOptions(Record):
    channel: int = option(0, Kind("int", {"type": int, "metavar": "N"}), "The frequency plane or column, from 0.")
    pol: str | None = option(
        None,
        Kind("str", {}, lambda _, name: str(name).upper()),
        "The polarisation, such as Q; by default the first.",
        aliases=("--stokes",),
    )
    vmin: float | None = option(
        None, REAL, "The bottom of the colour scale, in the image's unit; by default its least."
    )
    vmax: float | None = option(None, REAL, "The top of the colour scale; by default the image's greatest value.")
    stretch: str = option(
        "linear", choice("linear", "log"), "Of the colour scale. log is linear near zero, so that it shows negatives."
    )
    frame: str | None = option(
        None,
        SKY_FRAME,
        "Draw a HEALPix map in this frame; by default in its own. A map that states no frame is taken to be in it.",
    )
