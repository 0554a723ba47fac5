"""What brings a file's values to Jy, with I = (XX + YY) / 2."""

import re
from typing import NamedTuple

import astropy.units as u
import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.polarisation import factor_to_mean_hands
from rascil_hvox.datamodels.units import conversion
from rascil_hvox.messages import warn


class DataUnit(NamedTuple):
    size: float = 1.0  # in Jy, or else in K sr
    is_kelvin: bool = False

    @staticmethod
    def named(stated: str, where: str) -> "DataUnit":
        """Uncalibrated data name their unit in many ways, and are taken as they are."""
        spelt = re.sub(r"[ .*_]+(str|sr|steradian)$", " sr", stated.strip(), flags=re.IGNORECASE)
        if size := conversion(spelt, "K sr"):
            return DataUnit(size, is_kelvin=True)
        if re.match(r"(m?k|kelvin)\b", spelt, flags=re.IGNORECASE):
            warn(f"{where} is in {stated}, which is taken for Jy: calibrate it to Jy or K str, or scale the image")
        return DataUnit(conversion(spelt, "Jy") or 1.0)

    def janskys(self, band: Band, hands: str) -> float | np.ndarray:
        """In one unit; as (channel, 1) if that depends on frequency. `hands` is pyuvdata's "avg" or "sum"."""
        factor = self.size * factor_to_mean_hands(hands, band.correlations)
        if not self.is_kelvin:
            return factor
        per_kelvin = u.K.to(u.Jy / u.sr, equivalencies=u.brightness_temperature(band.frequency * u.Hz))
        return factor * per_kelvin[:, None]


def scaled(data: np.ndarray, factor: float | np.ndarray) -> np.ndarray:
    """In the data's own precision; the same array if the factor is 1."""
    return data if np.all(factor == 1) else data * np.asarray(factor, data.real.dtype)
