"""`create_template` chooses the command's pixels, and its errors speak of keywords."""

import astropy.units as u
import numpy as np
import pytest

from builders import column, measurement_set
from rascil_hvox import create_template, read_image
from reference import C


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.mark.parametrize(
    ("options", "keywords"),
    [
        ("", {}),
        ("--mesh sin --pol IV --channels-out 2", {"mesh": "sin", "pol": "IV", "channels_out": 2}),
        ("--size 20 12 --fov 5deg", {"size": (20, 12), "fov": 5 * u.deg}),
        ("--frame galactic --max-uv 10", {"frame": "galactic", "max_uv": 10}),
    ],
)
def test_it_has_the_pixels_and_planes_of_the_commands_image(ms, hvox, tmp_path, options, keywords):
    hvox("image", ms, "--out", tmp_path / "x", options)
    template = create_template(ms, **keywords)
    dirty = read_image(tmp_path / "x-dirty.fits")
    for name in template.coords:
        assert template[name].values.tolist() == pytest.approx(dirty[name].values.tolist())


def test_defaults_follow_the_dishes_and_the_longest_baseline(ms):
    x = create_template(ms, mesh="sin")["x"].values
    cell = x[1] - x[0]
    assert 1 / cell == pytest.approx(3 * np.linalg.norm(column(ms, "UVW"), axis=1).max() * 1.06e8 / C)
    assert len(x) * cell == pytest.approx(2 * np.sin(C / 1e8 / 30), abs=2 * cell)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"mesh": "sin", "nside": 8}, 'nside= is for mesh="healpix"'),
        ({"size": 8, "scale": "1deg", "fov": "3deg"}, "either scale= or fov="),
        ({"size": 0}, "size must be"),
        ({"size": 2.5}, "size must be"),
        ({"nside": 0}, "nside must be"),
        ({"mesh": "tan"}, "mesh must be one of"),
        ({"pol": "IX"}, "pol must be one of"),
        ({"fov": 30}, "radians"),
        ({"nsides": 8}, "did you mean nside"),
    ],
)
def test_bad_keywords_are_named(ms, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        create_template(ms, **keywords)
