"""The pixels and planes of an image. Angles are held in radians."""

import math
from dataclasses import dataclass
from typing import Any

from rascil_hvox import defaults

from .kinds import ANGLE, COUNT, DIRECTION, SKY_FRAME, Kind, choice, parse_count
from .record import Record, option

_ONLY_FOR = {"healpix": ("nside", "order", "frame"), "sin": ("size", "scale")}
_POLARISATIONS = ("I", "Q", "U", "V", "IQ", "IV", "IQUV", "XX", "YY", "RR", "LL")
_ONE_OR_TWO = "size= takes one or two numbers, and either scale= or fov="


def _sides(name: str, value: Any) -> tuple[int, ...]:
    import numpy as np

    sides = np.ravel(value).tolist()
    if len(sides) not in (1, 2):
        raise ValueError(_ONE_OR_TWO)
    return tuple(COUNT.check(name, side) for side in sides)


@dataclass(frozen=True, eq=False)
class PixelOptions(Record):
    mesh: str | None = option(None, choice(*_ONLY_FOR), "By default HEALPix, unless size= or scale= is given.")
    fov: float | None = option(
        None,
        ANGLE.shown_as("30deg"),
        "The field's diameter. By default twice the wavelength over the dish diameter, or 512 of the finest fringes if "
        "the data state no diameter; up to 180 degrees.",
    )
    nside: int | None = option(
        None,
        Kind("int", COUNT.flag),  # `healpix.check_scheme` checks it with the order.
        "For HEALPix: the resolution. By default it follows from the longest baseline.",
    )
    order: str | None = option(
        None, choice(*defaults.ORDERS), f"For HEALPix: the order of the pixels; by default {defaults.ORDER}."
    )
    frame: str | None = option(None, SKY_FRAME, f"For HEALPix: the frame of the pixels; by default {defaults.FRAME}.")
    size: tuple[int, ...] | None = option(
        None,
        Kind("int or (int, int)", {"type": parse_count, "nargs": "+", "metavar": "N"}, _sides),
        "For a SIN grid: pixels across, or width and height.",
    )
    scale: float | None = option(
        None,
        ANGLE.shown_as("4arcmin"),
        "For a SIN grid: the side of a pixel. By default it follows from the longest baseline.",
    )
    centre: Any = option(
        None,
        DIRECTION,
        'The image\'s centre in ICRS, such as "05h34m32s +22d00m52s" or "83.63deg -22.01deg"; by default the phase '
        "centre. The field keeps its size.",
    )
    pol: str = option(
        "I", choice(*_POLARISATIONS, parse=str.upper), "The polarisations to image.", aliases=("--stokes",)
    )
    channels_out: int = option(1, COUNT, "The number of frequency planes, each of an equal number of channels.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for mesh, names in _ONLY_FOR.items():
            given = [name for name in names if getattr(self, name) is not None]
            if given and mesh != self.chosen_mesh:
                raise ValueError(f'{given[0]}= is for mesh="{mesh}", not {self.chosen_mesh}')
        if self.size and self.scale and self.fov:
            raise ValueError(_ONE_OR_TWO)
        if self.chosen_mesh == "sin" and self.fov and self.fov > math.pi * (1 + 1e-12):
            raise ValueError('a SIN grid covers at most fov="180deg"; use mesh="healpix"')

    @property
    def chosen_mesh(self) -> str:
        return self.mesh or ("healpix" if self.size is None and self.scale is None else "sin")

    @property
    def order_and_frame(self) -> tuple[str, str]:
        return self.order or defaults.ORDER, self.frame or defaults.FRAME
