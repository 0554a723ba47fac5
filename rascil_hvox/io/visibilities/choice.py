"""Which of an input's data are wanted."""

from collections.abc import Collection, Mapping

import numpy as np

from rascil_hvox.options import data
from rascil_hvox.options.data import FieldChoice as FieldChoice
from rascil_hvox.options.data import RangeChoice as RangeChoice
from rascil_hvox.options.data import WindowChoice as WindowChoice

MOST_LISTED = 12  # Fields that a message names. Arbitrary.


class DataChoice(data.DataChoice):
    def channels(self, count: int) -> range:
        """The wanted channels of a window that has `count`; perhaps none."""
        return range(count) if self.channel_range is None else range(count)[slice(*self.channel_range)]

    def time_limits(self, times: np.ndarray, name: str) -> tuple[float, float]:
        """The first and the last time that are wanted. `time_range` counts the distinct values in `times`."""
        distinct = np.unique(times)
        wanted = distinct if self.time_range is None else distinct[slice(*self.time_range)]
        if not len(wanted):
            raise ValueError(f"time_range= leaves none of the {len(distinct)} times of {name}")
        return float(wanted[0]), float(wanted[-1])

    def fields(self, present: Mapping[int, str], name: str) -> list[int]:
        """The numbers of the wanted fields. `present` has the name of each field with data, by its number."""
        listing = ", ".join(f"{number} ({field})" for number, field in list(present.items())[:MOST_LISTED])
        if len(present) > MOST_LISTED:
            listing += ", ..."
        if self.field is None and len(present) > 1:
            raise ValueError(f"{name} has data for fields {listing}: choose with field= by number, by name, or all")
        given = "all" if self.field is None else self.field
        chosen: set[int] = set()
        for item in [given] if isinstance(given, int | str | np.integer) else given:
            by_number = [number for number in present if str(item) == str(number)]
            found = by_number or [number for number in present if item in (present[number], "all")]
            if not found:
                raise ValueError(f"{name} has no data for field {item!r}; the fields with data are {listing}")
            chosen.update(found)
        return sorted(chosen)

    def windows(self, present: Collection[int], name: str) -> list[int]:
        """The numbers of the wanted spectral windows."""
        wanted = set(present) if self.spw is None else set(np.ravel(self.spw).tolist())
        if wanted - set(present):
            raise ValueError(
                f"{name} has no data in spectral window {min(wanted - set(present))}: "
                f"spw= may be {', '.join(map(str, sorted(present)))}"
            )
        return sorted(wanted)
