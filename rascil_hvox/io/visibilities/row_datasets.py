"""A whole UVFITS or UVH5 file as Visibility Datasets, for scripts."""

import numpy as np
import xarray as xr

from .by_baseline import require_memory_for_rows, visibility_of
from .row_file import RowFile, RowSource


def _antenna_columns(file: RowFile, numbers: np.ndarray) -> dict[str, np.ndarray]:
    names = np.array([file.antenna_names.get(number, str(number)) for number in numbers.tolist()])
    return {
        "names": names,
        "stations": names,
        "xyz": np.nan_to_num([file.site.antennas.get(number, np.zeros(3)) for number in numbers.tolist()]),
        "diameter": np.full(len(numbers), file.site.dish_diameter or 0.0),
        "mount": np.full(len(numbers), ""),
        "offset": np.zeros((len(numbers), 3)),
    }


def read_row_file(source: RowSource) -> list[xr.Dataset]:
    """One for each field and window, with the antennas that have data."""
    chosen = source.chosen
    file = chosen.file
    channels = sum(len(band.frequency) for band in file.windows.values())
    require_memory_for_rows(file.nrows, channels, len(source.bands[0].correlations))
    block = file.read(slice(0, file.nrows))
    antennas = np.union1d(block.index.antenna1, block.index.antenna2)
    return [
        visibility_of(
            chunk,
            intervals=block.index.interval[chosen.is_wanted(block.index) & (block.index.field == field)].astype(float),
            antennas=antennas,
            antenna_columns=_antenna_columns(file, antennas),
            telescope=file.provenance.telescope or "",
            autocorrelations=False,
            source=file.targets[field].name,
        )
        for field, chunk in chosen.chunks_of(block)
    ]
