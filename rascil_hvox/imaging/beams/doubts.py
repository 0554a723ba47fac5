"""Why one beam, at one pointing, may be wrong for an input's antennas. Each doubt is the text of a warning."""

from collections.abc import Iterator

from rascil_hvox.datamodels.antenna import FIXED, FIXED_OR_PHASED, PLACEHOLDER_DIAMETER
from rascil_hvox.datamodels.chunk import Sampling
from rascil_hvox.datamodels.site import Site

_SAME_SIZE = 1.02  # The greatest ratio of diameters that share a beam. Arbitrary: its half-power point is then 3% off.
_OWN_FUNCTION = "or pass a function as primary_beam="


def doubts_of_sizes(site: Site) -> Iterator[str]:
    smallest = min(site.diameters, default=0)
    largest = max(site.diameters, default=0)
    if largest > _SAME_SIZE * smallest:
        yield (
            f"the antennas of {site.name} have diameters from {smallest:.3g} to {largest:.3g} m, and one primary beam "
            "serves for all, so fluxes away from its centre are wrong: split the file by size, and image each part "
            "with its own beam"
        )


def doubts_of_dishes(sampling: Sampling, takes_diameter: bool) -> Iterator[str]:
    """For a beam that follows the pointing. `takes_diameter` says whether its size is the input's."""
    site = sampling.site
    if takes_diameter and site.dish_diameter == PLACEHOLDER_DIAMETER:
        yield (
            f"the dish diameter of {site.name} is 1 m, which is often a placeholder: pass the true one, as in "
            'primary_beam="airy:38m"'
        )
    if sampling.is_drifting:
        if site.moves:
            yield (
                f"the data of {site.name} are not phased, so the primary beam is put at the zenith, but its mounts can "
                f"point elsewhere: phase the data to the pointing, {_OWN_FUNCTION}"
            )
    elif not site.stares:
        if site.mounts & {FIXED, FIXED_OR_PHASED}:
            yield (
                f"the primary beam follows the pointing, though {site.name} calls some mounts fixed: if they stare at "
                f"the zenith, name them all {FIXED!r}, in lower case, {_OWN_FUNCTION}"
            )
        if site.pointing_doubt:
            yield (
                f"the primary beam of {site.name} is put at each field's DELAY_DIR, but {site.pointing_doubt}: "
                f"correct DELAY_DIR, {_OWN_FUNCTION}"
            )


def doubts_of_feeds(site: Site) -> Iterator[str]:
    """For a beam whose two feeds differ. They can be swapped, but not turned."""
    if site.stokes_signs is None:
        yield (
            f"the feeds of {site.name} do not all lie one way, north or east, and the beam file is not turned to "
            "match them: use a file that was made for these angles"
        )
