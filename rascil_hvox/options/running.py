"""How a job is run: its accuracy, and what it may use. The gridder's own `Options` check the first three."""

from dataclasses import dataclass
from typing import Any

from rascil_hvox.progress import StageProgress

from .kinds import COUNT, REAL, Kind, with_units
from .record import Record, option

_BYTES = {"": 1, "mb": 1e6, "gb": 1e9, "tb": 1e12, "mib": 2**20, "gib": 2**30, "m": 1e6, "g": 1e9}


@dataclass(frozen=True, eq=False)
class RunOptions(Record):
    # The default is the tightest that works in float32.
    epsilon: float = option(1e-5, REAL.shown_as("E"), "The relative error of each transform.")
    threads: int | None = option(None, Kind("int", COUNT.flag), "By default the job's cores; on a Dask worker, 1.")
    max_memory: float | None = option(
        None,
        with_units("500MB or 4GB", _BYTES, REAL).shown_as("4GB"),
        "The gridder's working memory: in bytes, or with a unit, as in 4GB. By default a quarter of the job's.",
    )
    chunk_samples: int | None = option(
        None,
        COUNT,
        "How many samples are gridded at a time; a row's channel is one. By default millions, by the image's size.",
    )
    client: Any = option(None, Kind("distributed.Client", None), "Its workers then make the passes over the data.")
    progress: StageProgress | None = option(
        None, Kind("callable", None), "Called with the name of a pass and the fraction done."
    )
