"""Public functions name and describe their keywords, and messages name them as they are typed."""

import inspect
import re
from pathlib import Path

import pytest

import rascil_hvox
import reference_page
from rascil_hvox.cli.keywords import as_options

PACKAGE = Path(rascil_hvox.__file__).parent


@pytest.mark.parametrize("name", sorted(set(rascil_hvox.__all__) - {"HealpixImage"}))
def test_every_parameter_is_named_and_described(name):
    item = getattr(rascil_hvox, name)
    headings = re.findall(r"^[\w*][\w*, ]*?(?= :|$)", inspect.getdoc(item), re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(headings)))
    for parameter in inspect.signature(item).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD or name in ("invert_hvox", "predict_hvox")
        assert parameter.name in described or parameter.name.startswith("_")


def test_the_reference_lists_every_public_name():
    assert sorted(" ".join(reference_page.TOPICS.values()).split()) == sorted(rascil_hvox.__all__)


def test_the_reference_is_what_the_docstrings_say():
    assert reference_page.PAGE.read_text(encoding="utf-8") == reference_page.page_text(), "run make reference"


def test_only_the_command_speaks_of_options():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name not in ("cli", "plugin"):
            assert not re.search(r"raise [^)]*[ \"']--[a-z]", path.read_text()), path


def test_keywords_are_respelt_as_options_but_paths_are_not():
    message = 'a/fov=3.ms: pass fov=, mesh="sin", model_column=0 or overwrite=True, not client='
    assert as_options(message, ["fov", "mesh", "model_column", "overwrite"]) == (
        "a/fov=3.ms: pass --fov, --mesh sin, --model-column 0 or --overwrite, not client="
    )


def test_no_class_name_is_defined_twice():
    names = [name for path in PACKAGE.rglob("*.py") for name in re.findall(r"^class (\w+)", path.read_text(), re.M)]
    assert not {name for name in names if names.count(name) > 1}
