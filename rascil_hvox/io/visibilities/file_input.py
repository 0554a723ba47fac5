"""A MeasurementSet, UVFITS or UVH5 file as an input. Only a part's `chunks` go back to the file."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.options.data import DataChoice

from .file_chunk import FileChunk
from .row_file import INDEX_ROWS, Key, RowFile
from .selection import RowGroup, RowSelection, select_rows
from .survey import RowSurvey, places_of_keys

_CHUNK_BYTES = 1 << 24  # More than most chunks take to read. Arbitrary.


def _keep_freed_memory() -> None:
    """Let each chunk be read into the pages of the one before, which glibc would otherwise give back and fault in.

    It keeps twice the largest block that has been freed: see M_MMAP_THRESHOLD in mallopt(3). This one is never touched.
    """
    np.empty(_CHUNK_BYTES, np.uint8)


@dataclass(frozen=True, eq=False)
class FilePart:
    selection: RowSelection
    rows: range
    counts: Counter[Key]  # of the selected rows among those

    def rows_of_bands(self) -> dict[Band, int]:
        rows: Counter[Band] = Counter()
        for key, count in self.counts.items():
            rows.update({window.band: count for window in self.selection.windows[key.setup]})
        return dict(rows)

    def groups(self) -> Iterator[RowGroup]:
        only_key = next((key for key, count in self.counts.items() if count == len(self.rows)), None)
        return self.selection.groups(self.selection.file.pages(self.rows), only_key=only_key)

    def chunks(self) -> Iterator[Chunk]:
        _keep_freed_memory()
        return map(FileChunk.of, self.groups())


class FileInput:
    def __init__(self, file: RowFile, choice: DataChoice, needs_baselines: bool = False, threads: int = 1) -> None:
        self.survey = RowSurvey(file, threads)
        self._describe(select_rows(file, self.survey, choice, needs_baselines))
        self.bands = [window.band for windows in self.selection.windows.values() for window in windows]
        self.dish_diameter = self.selection.site.dish_diameter

    def _describe(self, selection: RowSelection) -> None:
        self.selection = selection
        self.has_baselines = any(tally.is_crossed for tally in selection.tallies.values())
        self.phase_centres = [field.centre for field in selection.fields.values()]
        self.provenance = selection.provenance()

    @property
    def unit_exposure(self) -> float:
        return self.selection.unit_exposure

    def times(self) -> np.ndarray:
        return self.survey.times(self.selection.limits, list(self.selection.tallies))

    def between(self, first: float, last: float) -> "FileInput":
        tallies = self.survey.tallies((first, last), list(self.selection.tallies))
        fields = {key.field: self.selection.fields[key.field] for key in tallies}
        interval = copy.copy(self)
        interval._describe(replace(self.selection, tallies=tallies, limits=(first, last), fields=fields))
        return interval

    def _cut(self, samples: int) -> Iterator[tuple[int, range, Counter[Key]]]:
        """The selected rows, some at a time: the number of their part, the range that they span, and their counts."""
        keys = list(self.selection.tallies)
        channels = np.array([self.selection.channels(key) for key in keys])
        done = 0  # samples
        for runs in self.survey.runs(self.selection.limits, keys):
            sizes = channels[np.searchsorted([key.code for key in keys], runs.code)]
            ends = done + np.cumsum(runs.length * sizes)  # in samples
            stops = runs.start + runs.length
            first = 0  # the run that has the next row
            start = int(runs.start[0])
            while first < len(ends):
                number = done // samples
                limit = min((number + 1) * samples, int(ends[-1]))
                last = int(ends.searchsorted(limit))
                left = int((ends[last] - limit) // sizes[last])  # rows of the last run that are for later parts
                stop = int(stops[last]) - left
                own = slice(first, last + 1)
                lengths = np.minimum(stops[own], stop) - np.maximum(runs.start[own], start)
                counts = {key: int(lengths[places].sum()) for key, places in places_of_keys(runs.code[own])}
                yield number, range(max(start, int(runs.start[first])), stop), Counter(counts)
                done = int(ends[last] - left * sizes[last])
                first = last if left else last + 1
                start = stop

    def parts(self, samples: int) -> list[FilePart]:
        """A part ends with each row that takes the count of samples to a multiple of `samples`, or past one."""
        has_window_per_row = self.selection.file.has_window_per_row
        if not has_window_per_row:  # All rows are of one size, so every part can have as many.
            channels = sum(len(band.frequency) for band in self.bands)
            samples = max(samples // channels, 1) * channels
        parts: dict[int, FilePart] = {}
        firsts: dict[int, int] = {}  # each part's first selected row
        stop = 0
        for number, rows, counts in self._cut(samples):
            # A MeasurementSet skips only whole pages: their edges order its rows, and CLEAN's draws depend on that.
            start = rows.start - (rows.start - stop) % INDEX_ROWS if has_window_per_row else rows.start
            stop = rows.stop
            if earlier := parts.get(number):
                start = earlier.rows.start
                counts += earlier.counts
            parts[number] = FilePart(self.selection, range(start, stop), counts)
            firsts.setdefault(number, rows.start)
        # A part of one page has no edge in it, and a short interval would otherwise pay for the rest of the page.
        return [
            replace(part, rows=range(firsts[number], part.rows.stop)) if len(part.rows) <= INDEX_ROWS else part
            for number, part in parts.items()
        ]


def share_unit_exposure(files: list[FileInput]) -> None:
    """Count all exposures in the shortest of them, so that a file of long integrations outweighs one of short ones."""
    shortest = min((file.selection.unit_exposure for file in files), default=np.inf)
    for file in files:
        file.selection = replace(file.selection, unit_exposure=shortest)
