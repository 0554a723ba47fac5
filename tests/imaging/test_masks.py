"""A mask that is a cube applies plane by plane."""

import numpy as np
import pytest

from builders import image
from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.sky import sky_of
from rascil_hvox.imaging.masks import mask_on


def admitted(mask_megahertz, megahertz, frame="stokesI"):
    """The pixels allowed in each plane of a Stokes IQUV image, when plane k of the mask admits pixel k alone."""
    mask = image((4, 4), frame=frame, frequency=1e6 * np.array(mask_megahertz))
    planes = mask["pixels"].values.reshape(-1, 16)
    planes[:] = np.eye(len(planes), 16)
    allowed = mask_on(mask, sky_of(mask), Planes(1e6 * np.array(megahertz), tuple("IQUV")))
    return [[np.flatnonzero(plane).tolist() for plane in channel] for channel in allowed]


@pytest.mark.parametrize(
    ("mask_megahertz", "megahertz", "pixels"),
    [
        ([100, 101, 102], [102, 101], [[2], [1]]),
        ([100, 101, 102, 103], [100.5, 102.5], [[0, 1], [2, 3]]),
        ([100, 110], [101, 102, 108], [[0], [0], [1]]),
        ([100, 110], [300], [[0, 1]]),
        ([300], [100, 110], [[0], [0]]),
    ],
)
def test_planes_are_matched_by_frequency(mask_megahertz, megahertz, pixels):
    assert admitted(mask_megahertz, megahertz) == [[each] * 4 for each in pixels]


def test_polarisations_are_matched_by_name():
    assert admitted([100], [100], frame="stokesIV") == [[[0], [0, 1], [0, 1], [1]]]


def test_a_plane_that_the_mask_lacks_is_refused():
    with pytest.raises(ValueError, match="no plane at 105 MHz"):
        admitted([100, 101], [104, 105][::-1])
