"""The name under which older pickles look for `HealpixImage`."""

from rascil_hvox.datamodels.image_classes import HealpixImage

__all__ = ["HealpixImage"]
