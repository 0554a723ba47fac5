"""Flags move the frequency of a plane: the run says so, and spectra are fitted where the data are."""

import numpy as np
import pytest

from builders import change, column, fatal_warnings, image, measurement_set
from rascil_hvox import continuum_imaging, create_template, predict_into

FREQUENCY = np.linspace(1e8, 1.9e8, 10)
SPECTRUM = 3 - FREQUENCY / 1e8
GRID = {"size": 32, "scale": 0.003}


def observe(path, flagged):
    """A source at the phase centre."""
    ms = measurement_set(path, frequency=FREQUENCY)
    change(ms, "DATA", lambda data: 0 * data + np.outer(SPECTRUM, [1, 0, 0, 1]))
    change(ms, "FLAG", lambda flag: flag | np.isin(np.arange(10), flagged)[:, None])
    return ms


def test_the_warning_gives_the_frequency_of_the_flux(tmp_path):
    ms = observe(tmp_path / "obs.ms", flagged=[7, 8, 9])
    with pytest.warns(UserWarning, match="labelled 145 MHz, but its fluxes are those at 130 MHz"):
        result = continuum_imaging(ms, create_template(ms, **GRID))
    assert result.dirty["pixels"].values.max() == pytest.approx(3 - 1.3, rel=1e-5)
    with fatal_warnings():
        continuum_imaging(ms, create_template(ms, channel_range=(0, 7), **GRID), channel_range=(0, 7))


def test_weighting_even_flags_and_a_templates_own_label_draw_none(tmp_path):
    ms = observe(tmp_path / "obs.ms", flagged=[0, 4, 5, 9])
    with fatal_warnings():
        continuum_imaging(ms, create_template(ms, **GRID), weighting="uniform", taper="3deg")
        continuum_imaging(ms, image(cell=0.003, frequency=[1e8]))


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_a_straight_spectrum_is_found_whatever_the_flags(tmp_path, weighting):
    ms = observe(tmp_path / "obs.ms", flagged=[0, 1, 3, 9])
    options = {"niter": 999, "join_channels": True, "fit_spectral_pol": 2, "save_source_list": True}
    # A plane's model is flat, so the slope within the plane leaves sidelobes, which must not be cleaned.
    options["mask"] = np.arange(32 * 32).reshape(32, 32) == 16 * 32 + 16
    with pytest.warns(UserWarning, match="2 more planes have moved"):
        result = continuum_imaging(ms, create_template(ms, channels_out=3, **GRID), weighting=weighting, **options)
    assert abs(result.residual["pixels"].values[..., 16, 16]).max() < 1e-4
    (tmp_path / "sources.txt").write_text(result.source_list)
    predict_into(ms, tmp_path / "sources.txt")
    assert abs(column(ms, "MODEL_DATA") - column(ms, "DATA")).max() < 1e-3
