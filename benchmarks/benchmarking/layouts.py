"""Station layouts, from a CSV file or generated."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rascil_hvox.simulation import LATITUDE, generate_array, snapshots

WAVELENGTH = 299792458 / 150e6
_COLUMNS = ("east_m", "north_m", "up_m")


def _lines(path: Path) -> list[str]:
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    return raw.decode(encoding, errors="replace").splitlines()  # Only numbers are used, so a stray name does no harm.


def _positions(path: Path, lines: list[str]) -> np.ndarray:
    for start, delimiter in ((k, mark) for k in range(len(lines)) for mark in ",;\t|"):
        header = [name.strip().lower() for name in next(csv.reader([lines[start]], delimiter=delimiter), [])]
        if set(_COLUMNS) <= set(header):
            break
    else:
        raise ValueError(f"{path} has no header row with the columns {', '.join(_COLUMNS)}")
    positions = []
    for number, row in enumerate(csv.reader(lines[start + 1 :], delimiter=delimiter), start + 2):
        if "".join(row).strip() and not row[0].lstrip().startswith("#"):
            try:
                positions.append([float(row[header.index(name)]) for name in _COLUMNS])
            except (ValueError, IndexError):
                positions.append([np.nan] * 3)
            if not np.isfinite(positions[-1]).all() or any(cell.strip() for cell in row[len(header) :]):
                raise ValueError(
                    f"{path}, line {number}: expected plain numbers with a decimal point, in metres, but found {row}"
                )
    if len(positions) < 2:
        raise ValueError(f"{path} has fewer than two stations")
    return np.array(positions)


class Layout:
    """A file has columns east_m, north_m and up_m, and a comment lat_deg=... unless it is at SKA-Low's.

    Without a file an array is generated: of this many `dishes`, or else of about as many stations as SKA-Low has.
    """

    def __init__(self, path: Path | None, dishes: int | None = None) -> None:
        self._dishes = dishes
        self.name, self.latitude, self.positions = "a generated array", LATITUDE, None
        if path:
            lines = _lines(path)
            self.name, self.positions = path.name, _positions(path, lines)
            stated = re.search(r"lat_deg\s*=\s*([-+]?\d+\.?\d*)", "\n".join(lines), re.IGNORECASE)
            self.latitude = np.radians(float(stated[1])) if stated else LATITUDE

    def stations(self, radius: float) -> np.ndarray:
        """Those within `radius` metres of the mean of all, as in RASCIL; or of the median, if that leaves too few."""
        if self.positions is None and self._dishes:
            return generate_array(self._dishes, min(radius, 4000))
        if self.positions is None:
            return generate_array(int(np.clip(250 + 150 * np.log10(radius / 1000), 13, 512)), radius)
        for centre in self.positions.mean(axis=0), np.median(self.positions, axis=0):
            inside = np.linalg.norm(self.positions - centre, axis=1) < radius
            if inside.sum() >= 8:
                return self.positions[inside] - centre
        raise ValueError(f"{self.name} has fewer than 8 stations within {radius:g} m of its middle")

    def track(self, radius: float, times: int, hours: float) -> np.ndarray:
        """Metres, over some hours about transit, towards declination 45 degrees in the array's own hemisphere."""
        declination = np.copysign(np.pi / 4, self.latitude)
        hour_angles = np.linspace(-hours / 2, hours / 2, times)
        return np.concatenate(list(snapshots(self.stations(radius), declination, hour_angles, self.latitude)))

    def baselines(self, radius: float, times: int) -> np.ndarray:
        """Wavelengths at 150 MHz, over 8 hours."""
        return self.track(radius, times, hours=8) / WAVELENGTH


class Arrays(NamedTuple):
    stations: Layout  # such as SKA-Low
    dishes: Layout  # such as MeerKAT
