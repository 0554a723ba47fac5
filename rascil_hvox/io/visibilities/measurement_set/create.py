"""Writes a new MeasurementSet, for simulations."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rascil_hvox.io.atomic import PathLike

from .tables import CORRELATIONS

_TILE_VALUES = 32768  # In one tile of a column. Arbitrary.
_TOPOCENTRIC = 5  # casacore's code for that frame of frequencies
_LONE_CHANNEL_WIDTH = 1e5  # Hz. Arbitrary.


def _fill(path: str, subtable: str, count: int, **columns: Any) -> None:
    """Add `count` rows to a subtable. Each keyword is a column, with a value for each row."""
    from casacore.tables import table

    with table(f"{path}/{subtable}", readonly=False, ack=False) as opened:
        opened.addrows(count)
        for name, values in columns.items():
            for row in range(count):
                opened.putcell(name, row, values[row])


def _fill_feeds(path: str, antennas: int, receptors: str, time: float) -> None:
    """One for each antenna, the same for all windows and times."""
    cells = {
        "FEED_ID": 0,
        "SPECTRAL_WINDOW_ID": -1,
        "TIME": time,
        "INTERVAL": 1e30,
        "NUM_RECEPTORS": 2,
        "BEAM_ID": -1,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": list(receptors),
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": np.array([0, np.pi / 2 if receptors == "XY" else 0]),
    }
    columns = {name: [cell] * antennas for name, cell in cells.items()}
    _fill(path, "FEED", antennas, ANTENNA_ID=range(antennas), **columns)


def tiled_column(
    name: str, kind: str, shape: Sequence[int], keywords: dict[str, str] | None = None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Descriptions of an array column of any cell shape, and of a storage manager that is its alone."""
    from casacore.tables import makearrcoldesc, maketabdesc

    channels, correlations = shape
    tile = np.array([correlations, channels, max(_TILE_VALUES // (channels * correlations), 1)], np.int32)
    example = False if kind == "boolean" else 0j
    description = maketabdesc(makearrcoldesc(name, example, ndim=2, valuetype=kind, keywords=keywords or {}))
    return description, {"TYPE": "TiledShapeStMan", "NAME": f"Tiled{name}", "SPEC": {"DEFAULTTILESHAPE": tile}}


def _fill_antennas(path: str, positions: np.ndarray, diameter: float) -> None:
    count = len(positions)
    names = [f"S{k:03d}" for k in range(count)]
    _fill(
        path,
        "ANTENNA",
        count,
        NAME=names,
        STATION=names,
        POSITION=positions,
        OFFSET=0 * positions,
        DISH_DIAMETER=[diameter] * count,
        MOUNT=["ALT-AZ"] * count,
        TYPE=["GROUND-BASED"] * count,
    )


def _fill_window(path: str, frequency: np.ndarray) -> None:
    width = abs(frequency[1] - frequency[0]) if len(frequency) > 1 else _LONE_CHANNEL_WIDTH
    widths = np.full(len(frequency), width)
    _fill(
        path,
        "SPECTRAL_WINDOW",
        1,
        NUM_CHAN=[len(frequency)],
        CHAN_FREQ=[frequency],
        REF_FREQUENCY=[frequency[0]],
        MEAS_FREQ_REF=[_TOPOCENTRIC],
        CHAN_WIDTH=[widths],
        EFFECTIVE_BW=[widths],
        RESOLUTION=[widths],
        TOTAL_BANDWIDTH=[widths.sum()],
    )


def _fill_polarisation(path: str, correlations: Sequence[str]) -> None:
    codes = np.array([code for product in correlations for code, known in CORRELATIONS.items() if known == product])
    # The two receptors of each product: 0 for X or R, and 1 for Y or L.
    receptors = np.array([[product[0] in "YL", product[-1] in "YL"] for product in correlations], np.int32)
    _fill(path, "POLARIZATION", 1, NUM_CORR=[len(correlations)], CORR_TYPE=[codes], CORR_PRODUCT=[receptors])


def create_measurement_set(
    path: PathLike,
    *,
    positions: np.ndarray,
    diameter: float,
    centre: tuple[float, float],
    frequency: np.ndarray,
    correlations: Sequence[str],
    snapshots: Iterable[tuple[float, np.ndarray, np.ndarray]],
    interval: float = 10.0,
) -> None:
    """One field, one spectral window, unit weights and no flags.

    positions: (antenna, 3), ITRF metres. centre: J2000 radians.
    snapshots: for each time (MJD seconds), uvw in metres with the gridder's sign and visibilities as
        (baseline, channel, correlation), for the baselines of `np.triu_indices(len(positions), 1)`.
    """
    from casacore.tables import default_ms

    name = str(path)
    count = len(positions)
    shape = len(frequency), len(correlations)
    first, second = np.triu_indices(count, 1)
    times = []
    with default_ms(name) as table:
        table.removecols("FLAG")
        table.addcols(*tiled_column("FLAG", "boolean", shape))
        table.addcols(*tiled_column("DATA", "complex", shape))
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
        for time, uvw, vis in snapshots:
            start = table.nrows()
            ones = np.ones(len(first))
            table.addrows(len(first))
            weight = np.ones((len(first), len(correlations)), np.float32)
            columns = {
                "TIME": time * ones,
                "TIME_CENTROID": time * ones,
                "INTERVAL": interval * ones,
                "EXPOSURE": interval * ones,
                "ANTENNA1": first,
                "ANTENNA2": second,
                "UVW": -uvw,
                "DATA": vis.astype(np.complex64),
                "FLAG": np.zeros(vis.shape, bool),
                "WEIGHT": weight,
                "SIGMA": weight,
                "STATE_ID": -ones.astype(np.int32),
            }
            for column, values in columns.items():
                table.putcol(column, values, start, len(first))
            times.append(time)
    _fill_antennas(name, positions, diameter)
    _fill_feeds(name, count, receptors="RL" if set(correlations[0]) <= set("RL") else "XY", time=min(times))
    direction = [np.array([centre])]
    _fill(name, "FIELD", 1, NAME=["simulated"], PHASE_DIR=direction, DELAY_DIR=direction, REFERENCE_DIR=direction)
    _fill_window(name, frequency)
    _fill_polarisation(name, correlations)
    _fill(name, "DATA_DESCRIPTION", 1, SPECTRAL_WINDOW_ID=[0], POLARIZATION_ID=[0])
    _fill(name, "OBSERVATION", 1, TELESCOPE_NAME=["simulated"], TIME_RANGE=[np.array([min(times), max(times)])])
