from types import SimpleNamespace

import pytest

from mock_rascil import IMAGE_FUNCTIONS
from rascil_hvox import register
from rascil_hvox.plugin import layouts

OTHERS = (
    "SkyModel image_gather_channels skymodel_predict_calibrate skymodel_calibrate_invert invert "
    "deconvolve_list_rsexecute_workflow deconvolve_list_singlefacet_rsexecute_workflow "
    "restore_skymodel_list_rsexecute_workflow image_rsexecute_map_workflow rsexecute invert_ng predict_ng predict"
)


@pytest.fixture
def rascil(request):
    """The mock's functions, registered."""
    if any(map(layouts._installed, layouts._DISPATCHERS)):
        pytest.skip("the mock would clash with the real RASCIL")
    get = request.getfixturevalue("install")("1.x")
    register()
    return SimpleNamespace(**{name: get(name) for name in " ".join([OTHERS, *IMAGE_FUNCTIONS.values()]).split()})
