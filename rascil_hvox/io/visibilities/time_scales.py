"""How far a file's clock is ahead of UTC."""

import erfa

from rascil_hvox.datamodels.site import DAY
from rascil_hvox.messages import warn

_NEAR_UTC = ("", "UTC", "UT", "UT1", "UT2", "GMT")  # within a second
_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0, "GPS": -19.0} | dict.fromkeys(("TT", "TDT", "ET", "TDB"), 32.184)  # seconds


def clock_ahead(scale: str, time: float, name: str) -> float:
    """Seconds, at an MJD in seconds."""
    scale = scale.strip().upper()
    if scale in _NEAR_UTC:
        return 0.0
    if scale not in _AHEAD_OF_TAI:
        warn(
            f"the times of {name} are in {scale}, which is taken for UTC: if they are far from it, convert them, or "
            "the horizon and a beam on the ground will be misplaced"
        )
        return 0.0
    # The bare functions return a status for a doubtful date, where their wrappers would warn or raise.
    *date, _ = erfa.ufunc.jd2cal(erfa.DJM0, time / DAY)
    leap_seconds, _ = erfa.ufunc.dat(*date)
    return float(leap_seconds) + _AHEAD_OF_TAI[scale]
