"""The command makes an image without the libraries that are slow to import, and writes what the library would."""

import subprocess
import sys

import healpy
import pytest

from builders import measurement_set
from rascil_hvox import continuum_imaging, create_template

SCRIPT = """
import sys
from rascil_hvox.cli.main import main
status = main()
print(*sys.modules)
sys.exit(status)
"""
NEVER = {"xarray", "pandas", "dask", "astropy.wcs", "h5py"}
IS_HEALPY_NEW = tuple(map(int, healpy.__version__.split(".")[:2])) >= (1, 19)  # Older ones may insist on matplotlib.


@pytest.mark.parametrize(
    ("pixels", "unwanted"),
    [
        ({"size": 30, "scale": "17arcmin"}, {"matplotlib", "healpy", "astropy.coordinates", "astropy.table"}),
        ({"nside": 256, "fov": "9deg"}, {"matplotlib"} if IS_HEALPY_NEW else set()),
    ],
    ids=["sin", "healpix"],
)
def test_the_command_needs_no_datasets(tmp_path, pixels, unwanted):
    ms = measurement_set(tmp_path / "obs.ms")
    template = create_template(ms, channels_out=2, **pixels)
    continuum_imaging(ms, template, threads=1).write(tmp_path / "library")
    options = [f"--{name}={value}" for name, value in pixels.items()] + ["--channels-out=2", "--threads=1", "--quiet"]
    command = [sys.executable, "-c", SCRIPT, "image", ms, "--out", tmp_path / "command", *options]
    loaded = set(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split())
    assert "astropy.io.fits" in loaded
    assert not loaded & (NEVER | unwanted)
    for name in "dirty", "psf":
        assert (tmp_path / f"command-{name}.fits").read_bytes() == (tmp_path / f"library-{name}.fits").read_bytes()
