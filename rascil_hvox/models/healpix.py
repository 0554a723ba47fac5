"""The name under which older pickles look for `HealpixImage`."""

from rascil_hvox.datamodels.healpix import HealpixImage

__all__ = ["HealpixImage"]
