"""When, by what and in which frames some data were observed. Images carry it as attributes, and FITS files as cards."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

_MJD_ZERO = datetime(1858, 11, 17)
_LATEST = 200000 * 86400.0  # MJD in seconds, in the year 2406. Arbitrary: a later time is taken to be no date.


class Provenance(NamedTuple):
    """Each field is None where it is not known, and has the name of an image's attribute."""

    date_obs: str | None = None  # the start, in UTC and ISO 8601
    telescope: str | None = None
    object: str | None = None
    specsys: str | None = None  # the frame of the frequencies, as FITS names it
    radesys: str | None = None  # "FK5" if the data say J2000. No position is moved for it: see docs/conventions.md.
    primary_beam: str | None = None  # the beam through which an image was made, and so put in true flux

    @staticmethod
    def common(several: Sequence["Provenance"]) -> "Provenance":
        """The earliest start, and whatever else they agree on."""
        agreed = Provenance(*map(only_one, zip(*several, strict=True)))
        return agreed._replace(date_obs=min((each.date_obs for each in several if each.date_obs), default=None))

    def attrs(self) -> dict[str, str]:
        return {name: value for name, value in self._asdict().items() if value}


def only_one(values: Iterable[str | None]) -> str | None:
    """The value that they all have; None if they differ."""
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


def iso_date(mjd_seconds: float) -> str | None:
    if not 0 < mjd_seconds < _LATEST:
        return None
    return (_MJD_ZERO + timedelta(seconds=float(mjd_seconds))).isoformat(timespec="milliseconds")
