"""Makes docs/reference.md from the public names' signatures and docstrings. `make reference` runs it."""

import inspect
import re
import textwrap
from pathlib import Path

import rascil_hvox

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
INTRODUCTION = """\
# Python reference

Every name here is imported from `rascil_hvox`. [Python without RASCIL](python.md) has examples.
`make reference` writes this page from the docstrings, and a test fails if the two differ.
"""
TOPICS = {
    "Arrays": "vis2dirty dirty2vis Gridder SinGrid",
    "In RASCIL": "register unregister invert_hvox predict_hvox sum_invert_results",
    "Images": "HealpixImage create_healpix_image create_healpix_image_from_visibility resample_image plot_image",
    "Whole jobs": "create_template continuum_imaging ContinuumResult predict_into coadd_products",
    "Your own solver": "MeasurementOperator",
    "Files": "read_visibilities read_measurement_set read_hdf5_visibility read_image write_image read_healpix_image "
    "write_healpix_image read_hdf5_image",
}
MEMBERS = {
    "Gridder": ("invert", "predict", "describe", "blocks", "memory"),
    "ContinuumResult": ("write",),
    "MeasurementOperator": ("dirty", "sensitivity", "normal", "as_linear_operator"),
}
NOT_CONSTRUCTED = ("HealpixImage", "ContinuumResult")


def signature(name, item):
    """Without annotations, whose spelling depends on the release of NumPy."""
    whole = inspect.signature(item)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in whole.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    text = name + str(whole.replace(parameters=parameters, return_annotation=whole.empty))
    return f"```py\n{textwrap.fill(text, 110, subsequent_indent='    ')}\n```"


def escaped(text):
    """Markdown would take asterisks for emphasis, and a bar for the end of a cell."""
    return re.sub(r"`[^`]*`|[*|<]", lambda found: found[0] if found[0][0] == "`" else "\\" + found[0], text)


def table(heading, body):
    """Of a section whose items are "name : type", each with an indented description."""
    rows = [f"| {heading.lower()} | type | |", "| --- | --- | --- |"]
    for item in re.split(r"\n(?=\S)", body.strip()):
        first, _, description = item.partition("\n")
        name, has_type, kind = first.partition(" : ")
        if heading == "Returns" and not has_type:
            name, kind = "", name
        cells = f"`{name}`" if name else "", escaped(kind), escaped(" ".join(description.split()))
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def markdown(docstring):
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    paragraphs = summary.strip().split("\n\n")
    parts = [paragraph if paragraph.startswith("    ") else escaped(paragraph) for paragraph in paragraphs]
    return parts + [table(heading, body) for heading, body in zip(sections[::2], sections[1::2], strict=True)]


def entry(name, item):
    is_called = callable(item) and name not in NOT_CONSTRUCTED
    return [f"### {name}", *([signature(name, item)] if is_called else []), *markdown(inspect.getdoc(item))]


def page_text():
    contents = ["| | |", "| --- | --- |"]
    parts = []
    for topic, names in TOPICS.items():
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names.split())
        contents.append(f"| {topic} | {links} |")
        parts.append(f"## {topic}")
        for name in names.split():
            item = getattr(rascil_hvox, name)
            parts += entry(name, item)
            for member in MEMBERS.get(name, ()):
                parts += entry(f"{name}.{member}", getattr(item, member))
    return "\n\n".join([INTRODUCTION.strip(), "\n".join(contents), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page_text(), encoding="utf-8")
