"""The comment by which a source list in true flux names its primary beam. Other software passes over it."""

import re

from rascil_hvox.io.atomic import PathLike

_COMMENT = re.compile(rb"^#[ \t]*primary_beam[ \t]*=(.*)$", re.MULTILINE)
_HEAD_BYTES = 1 << 16  # How far into a file it is sought. Arbitrary.


def beam_comment(label: str) -> str:
    """The line, which goes just after the format line. `label` is an image's attribute `primary_beam`."""
    return f"# primary_beam = {' '.join(label.split())}"


def read_beam_comment(path: PathLike) -> str | None:
    """The label, if the file has one."""
    with open(path, "rb") as file:
        match = _COMMENT.search(file.read(_HEAD_BYTES))
    return match[1].decode(errors="replace").strip() if match else None
