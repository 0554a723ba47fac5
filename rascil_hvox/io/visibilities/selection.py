"""Which of a file's rows and channels a `DataChoice` selects."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rascil_hvox.datamodels.chunk import Chunk, Sampling
from rascil_hvox.datamodels.directions import rotate
from rascil_hvox.datamodels.provenance import Provenance, iso_date, only_one
from rascil_hvox.datamodels.site import Site
from rascil_hvox.options.data import DataChoice

from .data_units import scaled
from .row_file import MOST_LISTED, READ_SAMPLES, Field, Key, RowFile, RowPage, SpectralWindow, slices
from .survey import RowSurvey, Tally, TimeLimits, is_within, places_of_keys

_SAME_EXPOSURE = 1.001  # A smaller ratio is taken for the rounding of Julian dates. Arbitrary.


class RowGroup(NamedTuple):
    """Some of a page's rows, in one field and window."""

    page: RowPage
    places: np.ndarray  # in the page
    key: Key
    field: Field
    window: SpectralWindow
    site: Site
    unit_exposure: float

    @property
    def numbers(self) -> np.ndarray:
        """In the file."""
        return self.page.start + self.places

    def sampling(self) -> Sampling:
        index = self.page.row_index
        uvw = self.page.uvw.take(self.places, axis=0)
        return Sampling(
            uvw=uvw if self.field.turn is None else rotate(uvw, self.field.turn),
            time=index.time[self.places],
            antenna1=index.antenna1[self.places],
            antenna2=index.antenna2[self.places],
            band=self.window.band,
            phase_centre=self.field.centre,
            site=self.site,
            pointing=self.field.pointing,
            is_drifting=self.field.is_drifting,
        )

    def chunk(self) -> Chunk:
        data, weight, flag = self.page.values(self.places, self.window)
        return Chunk(**vars(self.sampling()), data=data, weight=self._with_exposure(weight), flag=flag)

    def _with_exposure(self, weight: np.ndarray) -> np.ndarray:
        """A row that states no exposure keeps its weights."""
        exposure = self.page.row_index.exposure
        if exposure is None:
            return weight
        own = exposure[self.places]
        is_longer = (own > _SAME_EXPOSURE * self.unit_exposure) & np.isfinite(own)
        factor = np.divide(own, self.unit_exposure, out=np.ones(len(own)), where=is_longer)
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

    def groups(self, pages: Iterable[RowPage], samples: int = READ_SAMPLES) -> Iterator[RowGroup]:
        """The selected rows of each page, by field and window, with at most `samples` stored samples in a group."""
        for page in pages:
            for key, of_key in places_of_keys(page.row_index.codes()):
                places = of_key[is_within(page.row_index.time[of_key], self.limits)]
                for window in self.windows[key.setup] if key in self.tallies else []:
                    for some in slices(range(len(places)), samples // window.stored):
                        field = self.fields[key.field]
                        yield RowGroup(page, places[some], key, field, window, self.site, self.unit_exposure)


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
