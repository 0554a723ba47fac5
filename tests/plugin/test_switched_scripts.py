"""What RASCIL's own examples do, on the mock, once they ask for hvox or for HEALPix."""

import dask
import numpy as np
import pytest

from builders import image, visibility
from rascil_hvox import create_healpix_image, invert_hvox, predict_hvox, read_image, register, write_image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_ngs_own_functions_run_hvox_when_the_context_says_so(rascil):
    vis, model = visibility(), image()
    model["pixels"].data[0, 0, 3, 5] = 1
    assert rascil.invert_ng(vis, model, context="hvox")[0].equals(invert_hvox(vis, model)[0])
    assert rascil.predict_ng(vis, model, context="hvox")["vis"].equals(predict_hvox(vis, model)["vis"])
    assert rascil.invert_ng(vis, model, context="2d") == ("ng", {"context": "2d"})
    register(replace_ng=True)
    assert rascil.invert_ng(vis, model, context="2d")[0].equals(invert_hvox(vis, model)[0])  # As ng, with the w term.


def test_another_gridder_says_that_it_is_not_hvox(rascil):
    assert rascil.invert_wg(visibility(), image())[0] == "theirs"
    with pytest.warns(UserWarning, match="invert_wg does not run hvox"):
        rascil.invert_wg(visibility(), image(), context="hvox")
    with pytest.raises(ValueError, match="invert_hvox"):
        rascil.invert_wg(visibility(), create_healpix_image(1))


def test_a_kernel_for_a_projection_is_not_dropped_in_silence(rascil):
    with pytest.warns(UserWarning, match="ignores gcfcf="):
        rascil.invert(visibility(), image(), context="hvox", gcfcf=print)
    rascil.invert(visibility(), image(), context="2d", gridder="hvox", gcfcf=print)  # RASCIL ignores it there too.


def test_no_model_gives_the_visibility_back(rascil):
    vis = visibility()
    assert rascil.predict(vis, None, context="hvox") is vis


@pytest.mark.parametrize("using_dask", [False, True])
def test_only_a_grid_is_cut_into_facets(rascil, using_dask):
    rascil.rsexecute.using_dask = using_dask
    later = rascil.rsexecute.execute(lambda value: value)
    for model, facets in (image(), 4), (create_healpix_image(1), None):
        (restored,) = rascil.restore_skymodel_list_rsexecute_workflow([later(rascil.SkyModel(model))], [], 2)
        mapped = rascil.image_rsexecute_map_workflow(later(model), lambda part: part.copy(), facets=2)
        for result in dask.compute(restored, mapped, scheduler="sync"):
            assert result.equals(model)
            assert result.attrs.get("facets") == facets
    graph = rascil.deconvolve_list_rsexecute_workflow([later(image())], [], [], deconvolve_facets=3)
    assert dask.compute(*graph, scheduler="sync")[0].attrs["facets"] == 9


def test_the_fits_order_of_linear_products(tmp_path):
    order = [0, 3, 1, 2]  # XX, YY, XY, YX
    usual, vis = visibility("linear"), visibility("linearFITS")
    usual["weight"].data[:] = usual["weight"].data[..., :1]
    for name in "vis", "weight":
        vis[name].data[:] = usual[name].data[..., order]
    stokes, _ = invert_hvox(usual, image(frame="stokesIQUV"))
    np.testing.assert_allclose(invert_hvox(vis, stokes)[0]["pixels"], stokes["pixels"], atol=1e-11)
    stokes.attrs["unit"] = "Jy/pixel"
    np.testing.assert_allclose(predict_hvox(vis, stokes)["vis"], predict_hvox(usual, stokes)["vis"][..., order])

    expected = invert_hvox(usual, create_healpix_image(2, polarisation_frame="linear"))[0]["pixels"][:, order]
    dirty, _ = invert_hvox(vis, create_healpix_image(2, polarisation_frame="linearFITS"))
    write_image(dirty, tmp_path / "dirty.fits")
    stored = read_image(tmp_path / "dirty.fits")
    np.testing.assert_allclose(stored["pixels"], expected, atol=1e-7)
    assert stored["polarisation"].values.tolist() == ["XX", "YY", "XY", "YX"]
    assert stored.attrs["_polarisation_frame"] == "linearFITS"
