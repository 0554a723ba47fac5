"""Which of a file's rows and channels a `DataChoice` selects."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk, Sampling
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.provenance import Provenance, iso_date, only_one
from rascil_hvox.datamodels.site import Site
from rascil_hvox.options.data import DataChoice

from .data_units import scaled
from .row_file import (
    MOST_LISTED,
    READ_ROWS,
    READ_SAMPLES,
    Field,
    Key,
    RowFile,
    RowIndex,
    RowPage,
    RowReader,
    SpectralWindow,
    slices,
)
from .survey import RowSurvey, Tally, TimeLimits, is_within, places_of_keys

_SAME_EXPOSURE = 1.001  # A smaller ratio is taken for the rounding of Julian dates. Arbitrary.


class RowGroup(NamedTuple):
    """Some of a page's rows, in one field and window. Any thread may read them."""

    selection: "RowSelection"
    page: RowPage
    places: np.ndarray  # in the page, rising
    key: Key
    window: SpectralWindow
    row_index: RowIndex | None  # None if it has not been read

    @property
    def numbers(self) -> np.ndarray:
        """In the file."""
        return self.page.rows.start + self.places

    def rows(self, some: slice | np.ndarray) -> "RowGroup":
        return self._replace(places=self.places[some], row_index=self.row_index and self.row_index.take(some))

    def description(self) -> dict[str, Any]:
        """The fields of a `Sampling` that all its rows share."""
        field = self.selection.fields[self.key.field]
        return {
            "band": self.window.band,
            "phase_centre": field.centre,
            "site": self.selection.site,
            "pointing": field.pointing,
            "is_drifting": field.is_drifting,
        }

    def _index(self, reader: RowReader) -> RowIndex:
        if self.row_index is not None:
            return self.row_index
        index = reader.row_index()
        is_own = (index.field == self.key.field) & (index.setup == self.key.setup)
        if not (is_own & is_within(index.time, self.selection.limits)).all():
            name = self.selection.file.name
            raise ValueError(f"{name} has other rows than when it was opened: was it changed while it was being read?")
        return index

    def _sampling(self, index: RowIndex, uvw: np.ndarray) -> Sampling:
        turn = self.selection.fields[self.key.field].turn
        return Sampling(
            uvw=uvw if turn is None else rotate(uvw, turn),
            time=index.time,
            antenna1=index.antenna1,
            antenna2=index.antenna2,
            **self.description(),
        )

    def sampling(self) -> Sampling:
        reader = self.page.reader(self.places)
        return self._sampling(self._index(reader), reader.uvw())

    def chunk(self) -> Chunk:
        reader = self.page.reader(self.places)
        index = self._index(reader)
        sampling = self._sampling(index, reader.uvw())
        data, weight, flag = reader.values(self.window)
        return Chunk(**vars(sampling), data=data, weight=self._with_exposure(weight, index.exposure), flag=flag)

    def _with_exposure(self, weight: np.ndarray, exposure: np.ndarray | None) -> np.ndarray:
        """A row that states no exposure keeps its weights."""
        if exposure is None:
            return weight
        unit = self.selection.unit_exposure
        is_longer = (exposure > _SAME_EXPOSURE * unit) & np.isfinite(exposure)
        factor = np.divide(exposure, unit, out=np.ones(len(exposure)), where=is_longer)
        return scaled(weight, factor[:, None, None])


@dataclass(frozen=True, eq=False)
class RowSelection:
    """The rows that have one of some keys and lie within some times. It holds nothing for each row."""

    file: RowFile
    tallies: dict[Key, Tally]  # of the selected rows
    limits: TimeLimits
    fields: dict[int, Field]
    windows: dict[int, list[SpectralWindow]]  # by setup, with the selected channels
    site: Site  # with the hardware of the antennas that have data
    unit_exposure: float  # seconds for which a weight that leaves the exposure out stays as it is

    def channels(self, key: Key) -> int:
        """How many samples are selected in a row that has this key."""
        return sum(len(window.band.frequency) for window in self.windows[key.setup])

    @property
    def samples(self) -> int:
        return sum(tally.rows * self.channels(key) for key, tally in self.tallies.items())

    def provenance(self) -> Provenance:
        return Provenance(
            date_obs=iso_date(min(tally.earliest for tally in self.tallies.values())),
            telescope=self.file.telescope,
            object=only_one(field.name or None for field in self.fields.values()),
            specsys=only_one(window.specsys for windows in self.windows.values() for window in windows),
            radesys=only_one(field.radesys for field in self.fields.values()),
        )

    def _places(self, index: RowIndex) -> Iterator[tuple[Key, np.ndarray]]:
        """Of the selected rows, by key."""
        for key, places in places_of_keys(index.codes()):
            if key in self.tallies:
                yield key, places if self.limits is None else places[is_within(index.time[places], self.limits)]

    def groups(
        self,
        pages: Iterable[RowPage],
        most_samples: int = READ_SAMPLES,
        most_rows: int = READ_ROWS,
        only_key: Key | None = None,
    ) -> Iterator[RowGroup]:
        """The selected rows of each page, by field and window. `most_samples` counts those stored in a group's rows.

        If every row is known to be selected, and to have the `only_key`, nothing is read to find the groups.
        """
        for page in pages:
            index = None if only_key else page.row_index()
            by_key = self._places(index) if index else [(only_key, np.arange(len(page.rows)))]
            for key, places in by_key:
                assert key is not None
                for window in self.windows[key.setup]:
                    for some in slices(range(len(places)), min(most_samples // window.stored, most_rows)):
                        yield RowGroup(self, page, places[some], key, window, index and index.take(places[some]))


def chosen_channels(choice: DataChoice, most: int, name: str) -> slice:
    """The wanted channels of each window. The widest has `most`; a narrower one may be left with none."""
    first, stop = (0, most) if choice.channel_range is None else choice.channel_range
    if choice.channel_range is not None and first >= most:
        raise ValueError(f"channel_range= leaves none of the {most} channels of {name}")
    return slice(int(first), int(stop))


def chosen_times(choice: DataChoice, distinct: np.ndarray, name: str) -> TimeLimits:
    """`time_range` counts the `distinct` times, which rise."""
    if choice.time_range is None:
        return None
    wanted = distinct[slice(*choice.time_range)]
    if not len(wanted):
        raise ValueError(f"time_range= leaves none of the {len(distinct)} times of {name}")
    return float(wanted[0]), float(wanted[-1])


def _chosen_fields(choice: DataChoice, present: Mapping[int, str], name: str) -> set[int]:
    """`present` has the name of each field with data, by its number."""
    listing = ", ".join(f"{number} ({field})" for number, field in list(present.items())[:MOST_LISTED])
    if len(present) > MOST_LISTED:
        listing += ", ..."
    if choice.field is None and len(present) > 1:
        raise ValueError(f"{name} has data for fields {listing}: choose with field= by number, by name, or all")
    given = "all" if choice.field is None else choice.field
    chosen: set[int] = set()
    for item in [given] if isinstance(given, int | str | np.integer) else given:
        by_number = [number for number in present if str(item) == str(number)]
        found = by_number or [number for number in present if item in (present[number], "all")]
        if not found:
            raise ValueError(f"{name} has no data for field {item!r}; the fields with data are {listing}")
        chosen.update(found)
    return chosen


def _chosen_windows(choice: DataChoice, file: RowFile, setups: list[int]) -> dict[int, list[SpectralWindow]]:
    """By setup. One that is left with no channels is left out."""
    offered = [(setup, window) for setup in setups for window in file.windows(setup)]
    present = {window.number for _, window in offered}
    wanted = present if choice.spw is None else set(np.ravel(choice.spw).tolist())
    if wanted - present:
        raise ValueError(
            f"{file.name} has no data in spectral window {min(wanted - present)}: "
            f"spw= may be {', '.join(map(str, sorted(present)))}"
        )
    most = max(window.stored for _, window in offered if window.number in wanted)
    channels = chosen_channels(choice, most, file.name)
    chosen: dict[int, list[SpectralWindow]] = {}
    for setup, window in offered:
        band = replace(window.band.channels(channels), origin=file.name)
        if window.number in wanted and len(band.frequency):
            if not (np.isfinite(band.frequency) & (band.frequency > 0)).all():
                raise ValueError(f"{file.name} has frequencies that are not positive and finite")
            chosen.setdefault(setup, []).append(window._replace(band=band, first=channels.start))
    return chosen


def select_rows(file: RowFile, survey: RowSurvey, choice: DataChoice, needs_baselines: bool = False) -> RowSelection:
    """If it `needs_baselines`, a key that has only autocorrelations is left out, unless all are such."""
    limits = None if choice.time_range is None else chosen_times(choice, survey.times(), file.name)
    tallies = survey.tallies(limits)
    names = {key.field: file.field_name(key.field) for key in tallies}
    numbers = _chosen_fields(choice, names, file.name)
    keys = [key for key in tallies if key.field in numbers]
    if needs_baselines:
        keys = [key for key in keys if tallies[key].is_crossed] or keys
    windows = _chosen_windows(choice, file, setups=sorted({key.setup for key in keys}))
    tallies = {key: tallies[key] for key in keys if key.setup in windows}
    fields = {number: file.field(number) for number in sorted({key.field for key in tallies})}
    return RowSelection(
        file,
        tallies=tallies,
        limits=limits,
        fields=fields,
        windows=windows,
        site=file.site.using(survey.antennas.tolist()),
        unit_exposure=survey.shortest_exposure,
    )
