"""The units of images."""

JY_PER_PIXEL, JY_PER_BEAM = "Jy/pixel", "Jy/beam"
_SPELLINGS = {
    JY_PER_PIXEL: ("jy/pixel", "jy/pix", "jy/px", "jypixel-1", "jypix-1"),
    JY_PER_BEAM: ("jy/beam", "jybeam-1"),
}


def standard_unit(text: str | None) -> str | None:
    """Our spelling of a unit from a file; None if the file does not say."""
    squeezed = "".join(str(text or "").lower().split())
    if squeezed in ("", "unknown", "none", "n/a"):
        return None
    return next((unit for unit, spellings in _SPELLINGS.items() if squeezed in spellings), str(text).strip())
