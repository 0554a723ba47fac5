"""Simulated arrays and observations, for the demo, the benchmark and the tests."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .datamodels.directions import Direction, basis
from .datamodels.polarisation import FRAMES, STOKES, products_from_planes
from .datamodels.site import DAY, geodetic_position, to_itrf
from .datamodels.visibility import wavelengths
from .gridder import dirty2vis
from .io.atomic import PathLike
from .io.visibilities.measurement_set.create import create_measurement_set

LATITUDE = math.radians(-26.82)  # SKA-Low's
_LONGITUDE = math.radians(116.76)
_EPOCH = 60000 * DAY  # MJD in seconds. Observations transit within a day of it.
_TURNS_PER_DAY = 1.00273781  # Of the Earth.


def dipole_beam(cosines: np.ndarray) -> np.ndarray:
    """cos:2, at each cosine of the zenith angle."""
    return np.maximum(cosines, 0) ** 2


def generate_array(stations: int, radius: float, seed: int = 0) -> np.ndarray:
    """(east, north, up) in metres: half the stations in a core, and half along three spiral arms, on uneven ground."""
    random = np.random.default_rng(seed)
    in_arms = stations // 2
    in_core = stations - in_arms
    # The proportions are arbitrary. Distances are in units of the radius, and angles in turns.
    core_distance = 0.2 * np.sqrt(random.random(in_core))
    core_angle = random.random(in_core)
    arm_distance = 0.2 ** np.linspace(1, 0, in_arms)
    arm_angle = np.arange(in_arms) / 3 + np.linspace(0, 0.3, in_arms) + random.normal(0, 0.02, in_arms)
    distance = radius * np.concatenate([core_distance, arm_distance])
    angle = 2 * np.pi * np.concatenate([core_angle, arm_angle])
    up = random.normal(0, 0.002 * radius, stations)
    return np.column_stack([distance * np.cos(angle), distance * np.sin(angle), up])


def _equatorial(enu: np.ndarray, latitude: float) -> np.ndarray:
    """x towards hour angle 0, y east, z towards the north pole."""
    sin, cos = math.sin(latitude), math.cos(latitude)
    return enu @ np.array([[0, 1, 0], [-sin, 0, cos], [cos, 0, sin]])


def snapshots(
    enu: np.ndarray, declination: float, hours: Sequence[float] | np.ndarray, latitude: float = LATITUDE
) -> Iterator[np.ndarray]:
    """uvw in metres of every pair of stations, at each hour angle."""
    xyz = _equatorial(enu, latitude)
    first, second = np.triu_indices(len(enu), 1)
    sin_dec, cos_dec = math.sin(declination), math.cos(declination)
    for hour in hours:
        sin, cos = math.sin(hour * math.pi / 12), math.cos(hour * math.pi / 12)
        stations = xyz @ np.array(
            [[sin, -sin_dec * cos, cos_dec * cos], [cos, sin_dec * sin, -cos_dec * sin], [0, cos_dec, sin_dec]]
        )
        yield stations[second] - stations[first]


def _itrf_positions(enu: np.ndarray) -> np.ndarray:
    return geodetic_position(_LONGITUDE, LATITUDE, 0.0) + enu @ basis(_LONGITUDE, LATITUDE)


def zenith_at(time: float) -> np.ndarray:
    """As an ICRS unit vector, at an MJD in seconds."""
    return basis(_LONGITUDE, LATITUDE)[2] @ to_itrf(time)


def _time_at(hour: float, centre: Direction) -> float:
    """When a direction has this hour angle."""
    x, y, _ = to_itrf(_EPOCH) @ basis(*centre)[2]
    turns = (math.atan2(y, x) - _LONGITUDE) / math.tau % 1 + hour / 24
    return _EPOCH + turns * DAY / _TURNS_PER_DAY


def simulate_measurement_set(
    path: PathLike,
    enu: np.ndarray,
    centre: tuple[float, float],
    hours: Sequence[float] | np.ndarray,
    frequency: np.ndarray,
    lmn: np.ndarray,
    flux: np.ndarray,
    *,
    correlations: Sequence[str] = FRAMES["linear"],
    noise: float = 0.0,
    diameter: float = 2.0,
    beam: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Write an observation of point sources, summed directly.

    enu: (station, 3), metres. centre: the phase centre, in radians. hours: the hour angle of each snapshot.
    lmn: (source, 3), about the centre. flux: Jy, as (source,) for Stokes I or (Stokes parameter, source).
    noise: Jy, in each real and imaginary part. beam: the power at each cosine of the zenith angle.
    """
    flux = np.atleast_2d(flux)
    random = np.random.default_rng(0)
    matrix = products_from_planes(correlations, STOKES[: len(flux)], "IAU")
    positions = _itrf_positions(enu)
    first, second = np.triu_indices(len(enu), 1)

    def observed() -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        for hour in hours:
            time = _time_at(hour, centre)
            stations = (positions - positions[0]) @ to_itrf(time) @ basis(*centre).T
            uvw = stations[first] - stations[second]  # The UVW column, which is minus this, runs from 1 to 2.
            apparent = flux if beam is None else flux * beam(lmn @ basis(*centre) @ zenith_at(time))
            stokes = dirty2vis(wavelengths(uvw, frequency), apparent, lmn, epsilon=0)
            vis = np.einsum("ps,sk->kp", matrix, stokes).reshape(len(uvw), len(frequency), -1)
            if noise:
                vis = vis + noise * random.normal(size=(*vis.shape, 2)).view(complex)[..., 0]
            yield time, uvw, vis

    create_measurement_set(
        path,
        positions=positions,
        diameter=diameter,
        centre=centre,
        frequency=frequency,
        correlations=correlations,
        snapshots=observed(),
    )
