"""The units of images."""

import warnings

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


def check_model_unit(unit: str | None) -> None:
    """Jy/beam only draws a warning, because a model often starts as a copy of a dirty image."""
    unit, remedy = standard_unit(unit), f'set attrs["unit"] = "{JY_PER_PIXEL}"'
    if unit in (None, JY_PER_BEAM):
        warnings.warn(
            f"the model's unit is {unit or 'not stated'}, and is taken as {JY_PER_PIXEL}; if so, {remedy}", stacklevel=3
        )
    elif unit != JY_PER_PIXEL:
        raise ValueError(f"a model must be in {JY_PER_PIXEL}, not {unit}: convert it, and {remedy}")
