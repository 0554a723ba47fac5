"""What is made through a beam says so in its files, and is not predicted without that beam in silence."""

import pytest

from builders import fatal_warnings, image, measurement_set
from rascil_hvox import coadd_products, continuum_imaging, predict_into, read_image


@pytest.fixture
def ms(tmp_path):
    return measurement_set(tmp_path / "obs.ms")


@pytest.mark.parametrize(
    ("options", "label", "remedy"),
    [
        ({"primary_beam": "airy", "min_elevation": "5deg"}, "airy, above 5deg", "primary_beam="),
        ({"primary_beam": lambda directions, *_: 0.5}, "a function", "primary_beam="),
        ({"min_elevation": 0}, "above 0deg", "min_elevation="),
    ],
)
def test_a_model_and_a_list_ask_for_their_beam(ms, tmp_path, options, label, remedy):
    continuum_imaging(ms, image(), niter=5, save_source_list=True, **options).write(tmp_path / "sky")
    assert read_image(tmp_path / "sky-model.fits").attrs["primary_beam"] == label
    for model in "sky-model.fits", "sky-sources.txt":
        with pytest.warns(UserWarning, match=f"{model}.*{label}.*pass {remedy}"):
            predict_into(ms, tmp_path / model)
        with fatal_warnings():
            predict_into(ms, tmp_path / model, **options)


def test_a_sum_stays_labelled_and_a_template_hands_no_label_on(ms, tmp_path):
    for name, beam in {"a": "airy:20m", "b": "airy:25m"}.items():
        result = continuum_imaging(ms, image(), niter=5, primary_beam=beam)
        result.write(tmp_path / name)
    coadd_products([tmp_path / "a", tmp_path / "b"], tmp_path / "sum")
    with pytest.warns(UserWarning, match="is in true flux"):
        predict_into(ms, tmp_path / "sum-model.fits")
    with fatal_warnings():
        predict_into(ms, continuum_imaging(ms, result.model, niter=5).model)
