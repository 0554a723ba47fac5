"""Names, as files hold them."""

from typing import Any


def text_of(value: Any) -> str:
    """Bytes are taken for UTF-8, or else for Latin-1, in which any bytes are text. A null ends them."""
    if not isinstance(value, bytes):
        return str(value)
    stored = value.partition(b"\0")[0]
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("latin-1")
