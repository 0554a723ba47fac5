"""What continuum imaging makes, and how a picture is drawn."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from rascil_hvox.angles import in_radians, parse_angle, positive_angle

from .kinds import COUNT, REAL, SKY_FRAME, SWITCH, Kind, choice, number, parse_angle_or
from .record import Record, option

_WIDEST_BEAM = math.radians(15)  # A wider one would be cut off where it is drawn.
_ONE_OR_THREE = "one FWHM, or a major FWHM, a minor FWHM and a position angle, like 30asec,20asec,45deg"


class BeamShape(NamedTuple):
    """A Gaussian at the image's centre, in radians."""

    major: float  # FWHM
    minor: float
    position_angle: float  # of the major axis, from north through east


BeamChoice = Literal["circular"] | BeamShape | None  # "circular" has the fitted beam's area; None is the fitted beam.


def _parse_beam(text: str) -> float | str:
    """Several angles stay text, so that `_restoring_beam` can quote them. One without a unit is refused here."""
    if "," not in text:
        return parse_angle_or("circular")(text)
    for angle in text.split(","):
        parse_angle(angle)
    return text


def _restoring_beam(name: str, given: Any) -> BeamChoice:
    if isinstance(given, str) and given == "circular":
        return "circular"
    is_sequence = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    angles = given.split(",") if isinstance(given, str) else list(given) if is_sequence else [given]
    if len(angles) not in (1, 3):
        raise ValueError(f"{name}= takes {_ONE_OR_THREE}, not {given!r}")
    widths = [positive_angle(name, width, most=_WIDEST_BEAM) for width in angles[:2]]
    shape = BeamShape(major=widths[0], minor=widths[-1], position_angle=in_radians(angles[2]) if angles[2:] else 0.0)
    if shape.minor > shape.major * (1 + 1e-12):  # The slack is for equal widths in different units.
        raise ValueError(f"{name}= takes the major axis first, and {angles[0]} is less than {angles[1]}")
    if not abs(shape.position_angle) <= math.tau * (1 + 1e-12):
        raise ValueError(
            f"the position angle of {name}= must be within 360 degrees, not {angles[2]} (a bare number is radians)"
        )
    return shape


@dataclass(frozen=True, eq=False)
class ProductOptions(Record):
    restoring_beam: BeamChoice = option(
        None,
        Kind('angle, three angles or "circular"', {"type": _parse_beam, "metavar": "BEAM"}, _restoring_beam),
        "The restored image's beam, in place of the fitted one: a FWHM, such as 30asec; the major FWHM, minor FWHM "
        "and position angle, such as 30asec,20asec,45deg; or circular, for a round beam of the fitted beam's area. "
        "The residual is brought to this beam before it is added. Least squares takes circular if the PSF is nearly "
        "round all over the image.",
    )
    unit: str = option(
        "Jy/beam",
        choice("Jy/beam", "K"),
        "Of the restored image. Kelvin is Rayleigh-Jeans, over the restoring beam's solid angle at each pixel. With "
        "no solver, it restores the dirty image.",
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
    save_noise: bool = option(
        False,
        SWITCH,
        "Give the thermal noise of the dirty and residual images, measured from the data, as a map in Jy/beam: the "
        "result's `noise`, and PREFIX-noise.fits.",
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
