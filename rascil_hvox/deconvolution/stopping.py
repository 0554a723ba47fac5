"""Why CLEAN stops, and the words in which the log says why and where."""

from collections.abc import Collection, Iterable
from enum import Enum
from itertools import groupby

from rascil_hvox.options.clean import CleanOptions


class Stop(Enum):
    """Each value completes "CLEAN stopped", and names fields of the options."""

    THRESHOLD = "at the threshold of {threshold:.3g} Jy/beam"
    MASKED_THRESHOLD = "at the threshold of {threshold:.3g} Jy/beam, inside the automatic mask"
    NOISE = "at the noise threshold of {auto_threshold:g} sigma"
    MASKED_NOISE = "at the noise threshold of {auto_threshold:g} sigma, inside the automatic mask"
    GRIDDER_ERROR = "at the gridder's error, which epsilon= sets"
    MASKED_GRIDDER_ERROR = "at the gridder's error, which epsilon= sets, inside the automatic mask"
    EMPTY_AUTO_MASK = "because no peak reaches the {auto_mask:g} sigma of the automatic mask"
    EMPTY_MASK = "because the mask is empty"
    NO_POSITIVE_PEAK = "because no positive peak is left, and no_negative=True bars the others"
    NO_PROGRESS = "because no component that it may take lowers the residual"
    NITER = "at the limit of niter={niter} iterations"
    NMAJOR = "at the limit of nmajor={nmajor} major cycles"
    DIVERGED = "because it diverged"

    @property
    def is_by_noise(self) -> bool:
        """Whether a lower noise might have let it go on."""
        masked = Stop.MASKED_THRESHOLD, Stop.MASKED_NOISE, Stop.MASKED_GRIDDER_ERROR, Stop.EMPTY_AUTO_MASK
        return self is Stop.NOISE or self in masked

    def words(self, options: CleanOptions) -> str:
        return self.value.format_map(vars(options))


def _runs(numbers: Iterable[int]) -> str:
    """As in "0-3, 7"."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(sorted(numbers)), lambda at: at[1] - at[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def place_of(some: Collection[tuple[int, int]], every: Collection[tuple[int, int]], names: tuple[str, ...]) -> str:
    """Some planes, as in " in I and in planes 0-3, 7 of Q, U". Each is a frequency and a polarisation."""
    if len(some) == len(every):
        return " in every plane" if len(every) > 1 else ""
    names_by_channels: dict[str, list[str]] = {}
    for pol in sorted({pol for _, pol in some}):
        channels = [channel for channel, own in some if own == pol]
        is_whole = len(channels) == sum(own == pol for _, own in every)
        listed = "" if is_whole else f"plane{'s' if len(channels) > 1 else ''} {_runs(channels)} of "
        names_by_channels.setdefault(listed, []).append(names[pol])
    return " and".join(f" in {listed}{', '.join(own)}" for listed, own in names_by_channels.items())
