"""The options of continuum imaging, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from rascil_hvox.datamodels.directions import positive_angle
from rascil_hvox.gridder import Options

WEIGHTINGS = ("natural", "uniform", "briggs")


@dataclass(frozen=True)
class Settings:
    """See `continuum_imaging`."""

    weighting: str = "natural"
    robust: float = 0.0
    rank_filter: float = 3.0
    taper: Any = None
    min_uv: float = 0.0
    max_uv: float = math.inf
    niter: int = 0
    gain: float = 0.1
    mgain: float = 0.8
    threshold: float = 0.0
    auto_threshold: float = 0.0
    nmajor: int = 100
    epsilon: float = 1e-5
    threads: int | None = None
    max_memory: float | None = None
    chunk_samples: int | None = None

    def __post_init__(self) -> None:
        if self.weighting not in WEIGHTINGS:
            raise ValueError(f"weighting must be one of {', '.join(WEIGHTINGS)}, not {self.weighting!r}")
        if self.taper is not None:
            object.__setattr__(self, "taper", positive_angle("taper", self.taper))
        self._check("robust", "from -10 to 10", lambda x: abs(x) <= 10)
        self._check("min_uv", "0 or more wavelengths", lambda x: 0 <= x < math.inf)
        self._check("max_uv", "more wavelengths than min_uv", lambda x: x > self.min_uv)
        for name in "gain", "mgain":
            self._check(name, "above 0 and at most 1", lambda x: 0 < x <= 1)
        for name in "threshold", "auto_threshold", "rank_filter":
            self._check(name, "0 or more", lambda x: 0 <= x < math.inf)
        self._check("niter", "a whole number, 0 or more", lambda x: x >= 0 and x % 1 == 0)
        for name in "nmajor", *["chunk_samples"] * (self.chunk_samples is not None):
            self._check(name, "a whole number, 1 or more", lambda x: x >= 1 and x % 1 == 0)
        Options(epsilon=self.epsilon, threads=self.threads, max_memory=self.max_memory)

    def _check(self, name: str, wanted: str, test: Any) -> None:
        value = getattr(self, name)
        if not (isinstance(value, numbers.Real) and test(value)):
            raise ValueError(f"{name} must be {wanted}, not {value!r}")
