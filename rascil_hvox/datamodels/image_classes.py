"""The classes of the images that users hold. To import this module is to import xarray."""

from typing import Any

import xarray as xr

from rascil_hvox.messages import encodable

from .attributes import BEAM_ATTRS, beams_of, with_beams


class ImageDataset(xr.Dataset):
    """A Dataset whose restoring beams follow its planes, and that netCDF can hold."""

    __slots__ = ()

    def __sizeof__(self) -> int:
        """Dask schedules by this."""
        return int(self.nbytes)

    def isel(self, *args: Any, **kwargs: Any) -> Any:
        """As for any Dataset. `sel` comes through here too."""
        part = super().isel(*args, **kwargs)
        if "clean_beams" not in part.attrs or "bmaj" not in part.coords or not part["bmaj"].size:
            return part
        return with_beams(part, beams_of(part))

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """As for any Dataset. What `xarray.open_dataset` makes of the file serves as an image again."""
        plain = with_beams(self, beams_of(self))
        plain.attrs = {name: value for name, value in plain.attrs.items() if name not in BEAM_ATTRS}
        plain.attrs = {name: value for name, value in plain.attrs.items() if value is not None}
        plain.attrs |= {name: encodable(value) for name, value in plain.attrs.items() if isinstance(value, str)}
        if "_projection" in plain.attrs:  # netCDF 3 has no lists of text.
            plain.attrs["_projection"] = " ".join(plain.attrs["_projection"])
        return xr.Dataset.to_netcdf(plain, *args, **kwargs)


class HealpixImage(ImageDataset):
    """An image on some or all pixels of a HEALPix sphere.

    It is an `xarray.Dataset`. Make one with `create_healpix_image`, `create_template` or `read_healpix_image`.

    Attributes
    ----------
    pixels : (nchan, npol, npix) float
        The one variable, in `unit`, along the dimensions frequency, polarisation and pixel.
    frequency : (nchan,) float
        A coordinate: the middle of each plane, in Hz.
    polarisation : (npol,) str
        A coordinate: "I", "Q", "XX" and so on.
    pixel : (npix,) int
        A coordinate: the HEALPix indices that are held.
    nside : int
        The whole sphere has 12 nside^2 pixels. This and the rest are in `attrs`.
    order : {"ring", "nested"}
        How the pixels are numbered.
    frame : {"icrs", "galactic"}
        The frame in which the pixels are laid out.
    unit : str
        "Jy/pixel" for a model, and "Jy/beam" for a dirty image.
    polarisation_convention : str
        How Q, U and V are defined; by default "IAU".
    ra, dec : float
        Only for a disc: its centre in ICRS, in radians.
    """

    __slots__ = ()
