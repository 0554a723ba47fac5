"""Parts count by their noise, whatever their weighting."""

import numpy as np
import pytest
from astropy.io import fits

from builders import change, fatal_warnings, image, measurement_set, pixels
from rascil_hvox import coadd_products, continuum_imaging
from reference import noise

NOISY = {"weighting": "uniform"}, {"robust": 0}, {"taper": "2deg"}, {}


def night(folder, name, sigma, options, seed=0):
    """Noise alone, with weights that say so."""
    ms = folder / f"{name}.ms"
    if not ms.exists():
        measurement_set(ms)
        change(ms, "WEIGHT", lambda weight: weight / sigma**2)
    change(ms, "DATA", lambda data: sigma * noise(np.random.default_rng(seed), *data.shape))
    result = continuum_imaging(ms, image((48, 48), 0.01), min_elevation=0, **options)
    result.write(folder / name, overwrite=True)
    return result


@pytest.mark.parametrize("options", NOISY)
def test_a_sums_weights_are_the_inverse_of_its_variance(tmp_path, options):
    variances = []
    for seed in range(4):
        night(tmp_path, "good", 1, options, seed)
        night(tmp_path, "bad", 3, NOISY[NOISY.index(options) - 1], seed + 10)
        with fatal_warnings():
            coadd_products([tmp_path / "good", tmp_path / "bad"], tmp_path / "sum", overwrite=True)
        variances.append([np.mean(pixels(tmp_path / f"{name}-dirty.fits") ** 2) for name in ("good", "bad", "sum")])
    good, bad, summed = np.mean(variances, axis=0)
    assert summed == pytest.approx(1 / (1 / good + 1 / bad), rel=0.05)
    # Stokes I is the mean of two hands, and so has half the variance that their weight gives.
    assert 2 * summed == pytest.approx(1 / pixels(tmp_path / "sum-weight.fits").mean(), rel=0.15)


def test_a_sum_can_be_added_to_and_an_old_part_draws_a_warning(tmp_path):
    for seed, (name, sigma) in enumerate({"a": 1, "b": 2, "c": 3}.items()):
        night(tmp_path, name, sigma, NOISY[seed], seed)
    for out, parts in {"ab": "a b", "in-steps": "ab c", "at-once": "a b c"}.items():
        coadd_products([tmp_path / part for part in parts.split()], tmp_path / out)
    np.testing.assert_allclose(
        pixels(tmp_path / "in-steps-dirty.fits"), pixels(tmp_path / "at-once-dirty.fits"), atol=1e-7
    )
    with fits.open(tmp_path / "b-weight.fits", "update") as hdus:
        del hdus["NOISE"]
    with pytest.warns(UserWarning, match=r"b-weight\.fits does not state its noise"):
        coadd_products([tmp_path / "a", tmp_path / "b"], tmp_path / "old")
