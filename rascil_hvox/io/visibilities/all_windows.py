"""What UVFITS and UVH5 share: each row holds all the windows, and the header describes every field."""

import threading
from collections.abc import Callable, Iterator
from functools import cache
from typing import TypeVar

import numpy as np

from rascil_hvox.datamodels.antenna import Antenna
from rascil_hvox.messages import warn

from .row_file import READ_SAMPLES, Field, RowFile, SpectralWindow, slices

Stored = TypeVar("Stored")


def read_once(read: Callable[[], Stored]) -> Callable[[], Stored]:
    """For a page that threads share: the first to ask reads it, and the others wait."""
    cached = cache(read)
    lock = threading.Lock()

    def locked() -> Stored:
        with lock:
            return cached()

    return locked


class AllWindowsFile(RowFile):
    has_window_per_row = False
    _antenna_names: dict[int, str]
    _fields: dict[int, Field]
    _windows: list[SpectralWindow]

    def _page_slices(self, rows: range) -> Iterator[slice]:
        return slices(rows, READ_SAMPLES // sum(window.stored for window in self._windows))

    def field_name(self, number: int) -> str:
        if number not in self._fields:
            raise ValueError(f"{self.name} has rows of source {number}, and does not list it")
        return self._fields[number].name

    def field(self, number: int) -> Field:
        field = self._fields[number]
        if field.refusal:
            raise ValueError(f"cannot read {self.name}: {field.refusal}")
        if field.doubt:
            warn(f"field {field.name!r} of {self.name} {field.doubt}")
        return field

    def windows(self, setup: int) -> list[SpectralWindow]:
        return self._windows

    def antennas(self, in_rows: np.ndarray, in_file: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        numbers = in_file.tolist()
        names = np.array([self._antenna_names.get(number, str(number)) for number in numbers])
        hardware = [self.site.hardware.get(number, Antenna()) for number in numbers]
        return in_file, {
            "names": names,
            "stations": names,
            "xyz": np.nan_to_num([self.site.antennas.get(number, np.zeros(3)) for number in numbers]),
            "diameter": np.nan_to_num([antenna.diameter for antenna in hardware]),
            "mount": np.array([antenna.mount for antenna in hardware]),
            "offset": np.zeros((len(numbers), 3)),
        }
