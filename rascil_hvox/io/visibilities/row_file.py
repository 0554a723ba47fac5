"""What MeasurementSets, UVFITS and UVH5 have in common: each is a table of rows.

A row has a time, two antennas, a field and a setup, which says what spectral windows it holds. In a MeasurementSet the
setup is the data description, and has one window. The other formats have one setup, with all the windows.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from rascil_hvox.datamodels.chunk import Band
from rascil_hvox.datamodels.directions import Direction
from rascil_hvox.datamodels.site import Site

MOST_LISTED = 12  # Fields that a message names. Arbitrary.
INDEX_ROWS = 1 << 18  # Rows whose times and antennas are read at once. Arbitrary: it bounds the memory.
READ_SAMPLES = 1 << 17  # Samples read at once: few enough that all their correlations stay in the processor's cache.
READ_ROWS = 1 << 15  # The most rows read at once, however few their channels. Arbitrary.
MOST_READERS = 16  # Threads. Arbitrary: each takes memory, and all share the GIL between their reads.


class Key(NamedTuple):
    """What sorts rows into groups."""

    field: int
    setup: int

    @property
    def code(self) -> int:
        return (self.field << 32) + self.setup


class RowIndex(NamedTuple):
    """Each array has an item for each of some rows."""

    time: np.ndarray  # the middle of the integration, MJD in seconds
    field: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    setup: np.ndarray | int = 0
    exposure: np.ndarray | None = None  # seconds; only where the weights leave it out, as pyuvdata's do

    def take(self, places: slice | np.ndarray) -> "RowIndex":
        return RowIndex._make(item[places] if isinstance(item, np.ndarray) else item for item in self)

    def codes(self) -> np.ndarray:
        """Each row's `Key` as one number, so that NumPy can sort and compare them."""
        return (self.field.astype(np.int64) << 32) + (np.asarray(self.setup, np.int64) & 0xFFFFFFFF)


class Field(NamedTuple):
    """What UVFITS calls a source, and UVH5 a phase centre."""

    name: str
    centre: Direction  # ICRS
    pointing: Direction | None = None  # None if it is the centre, or is not known
    is_drifting: bool = False
    radesys: str | None = None  # as in a Provenance
    turn: np.ndarray | None = None  # from the file's uvw to axes towards ICRS east and north, where they differ
    refusal: str | None = None  # why it cannot be imaged; the file's other fields still can
    doubt: str | None = None  # a warning for whoever chooses it

    @staticmethod
    def refused(name: str, reason: str) -> "Field":
        return Field(name, centre=(0.0, 0.0), refusal=f"its field {name!r} {reason}")


class SpectralWindow(NamedTuple):
    """All or some of a window's channels."""

    number: int
    band: Band
    stored: int  # how many channels the file has for it
    first: int = 0  # the band's first channel among those
    specsys: str | None = None  # as in a Provenance

    @property
    def channels(self) -> slice:
        return slice(self.first, self.first + len(self.band.frequency))


class Values(NamedTuple):
    """As in a chunk. None is a view, which would keep other rows or channels in memory."""

    data: np.ndarray
    weight: np.ndarray
    flag: np.ndarray


class RowReader(NamedTuple):
    """Reads some rows, on one thread."""

    row_index: Callable[[], RowIndex]
    uvw: Callable[[], np.ndarray]  # as in a chunk, but not yet turned by `Field.turn`
    values: Callable[[SpectralWindow], Values]


class RowPage(NamedTuple):
    """Rows that follow each other. Any thread may read them, even after later pages have been listed."""

    rows: range
    row_index: Callable[[], RowIndex]  # of all its rows
    reader: Callable[[np.ndarray], RowReader]  # of the rows at some rising places in the page
    holds_values: bool = False  # Whether it keeps those of all its rows and windows, once any have been read.
    fetch: Callable[[], object] | None = None  # Reads its values, if that is far quicker in the order of the pages.


class RowFile(Protocol):
    """What each format offers. It holds nothing open and nothing for each row, so it can be sent to a worker."""

    name: str  # the path, as it was given
    nrows: int
    has_window_per_row: bool
    telescope: str | None
    site: Site

    def pages(self, rows: range) -> Iterator[RowPage]: ...
    def field_name(self, number: int) -> str: ...
    def field(self, number: int) -> Field: ...
    def windows(self, setup: int) -> list[SpectralWindow]: ...

    def indexer(self) -> Callable[[slice], RowIndex]:
        """A function that any thread may call. It may hold the file open."""

    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        """The integration times of a few rows, in seconds; 0 if they are not known."""

    def antennas(self, in_rows: np.ndarray, in_file: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The rising numbers and the columns of a Visibility's antennas, given those that have data."""

    def summary(self, fields: list[str]) -> str:
        """What is read of the file, for the log."""
        return f"field {', '.join(fields[:MOST_LISTED])}"

    def meta(self, key: Key) -> dict[str, Any]:
        """What the format adds to a Visibility's attribute of that name."""
        return {}


def slices(rows: range, step: int) -> Iterator[slice]:
    """Each has at least one row, even if `step` is 0."""
    step = max(step, 1)
    return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))
