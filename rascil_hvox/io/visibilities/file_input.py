"""A MeasurementSet, UVFITS or UVH5 file as an input. Only a part's `chunks` go back to the file."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rascil_hvox.datamodels.chunk import Band, Chunk
from rascil_hvox.options.data import DataChoice

from .row_file import INDEX_ROWS, Key, RowFile
from .selection import RowSelection, select_rows
from .survey import RowSurvey, places_of_keys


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

    def chunks(self) -> Iterator[Chunk]:
        return (group.chunk() for group in self.selection.groups(self.selection.file.pages(self.rows)))


class FileInput:
    def __init__(self, file: RowFile, choice: DataChoice, needs_baselines: bool = False) -> None:
        self.survey = RowSurvey(file)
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

    def _cut(self, samples: int) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The numbers and codes of the selected rows, some at a time, after the number of their part."""
        keys = list(self.selection.tallies)
        channels = np.array([self.selection.channels(key) for key in keys])
        done = 0  # samples
        for runs in self.survey.runs(self.selection.limits, keys):
            numbers = runs.row_numbers()
            codes = np.repeat(runs.code, runs.length)
            sizes = channels[np.searchsorted([key.code for key in keys], codes)]
            part_of_row = (done + np.cumsum(sizes) - sizes) // samples
            done += int(sizes.sum())
            for own in np.split(np.arange(len(numbers)), 1 + np.flatnonzero(np.diff(part_of_row))):
                yield int(part_of_row[own[0]]), numbers[own], codes[own]

    def parts(self, samples: int) -> list[FilePart]:
        """A part ends with each row that takes the count of samples to a multiple of `samples`, or past one."""
        has_window_per_row = self.selection.file.has_window_per_row
        if not has_window_per_row:  # All rows are of one size, so every part can have as many.
            channels = sum(len(band.frequency) for band in self.bands)
            samples = max(samples // channels, 1) * channels
        parts: dict[int, FilePart] = {}
        firsts: dict[int, int] = {}  # each part's first selected row
        stop = 0
        for number, rows, codes in self._cut(samples):
            # A MeasurementSet skips only whole pages: their edges order its rows, and CLEAN's draws depend on that.
            start = int(rows[0] - (rows[0] - stop) % INDEX_ROWS if has_window_per_row else rows[0])
            stop = int(rows[-1]) + 1
            counts = Counter({key: len(places) for key, places in places_of_keys(codes)})
            if earlier := parts.get(number):
                start = earlier.rows.start
                counts += earlier.counts
            parts[number] = FilePart(self.selection, range(start, stop), counts)
            firsts.setdefault(number, int(rows[0]))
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
