"""An image without xarray. Imaging and the FITS writers work on these, and the public functions on Datasets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rascil_hvox.deferred import xr

from .attributes import Beams, attrs_of, beams_of, remember_attrs, with_beams
from .directions import Direction
from .healpix import Scheme, make_healpix_image
from .image import SinGeometry, make_image
from .planes import Planes
from .schema import variable, with_values
from .sky import HealpixSky, SinSky, Sky, float_type, layout_of, sky_on


@dataclass(frozen=True, eq=False)
class PlainImage:
    pixels: np.ndarray  # (frequency, polarisation, y, x) or (frequency, polarisation, pixel)
    layout: SinGeometry | Scheme
    planes: Planes
    attrs: dict[str, Any] = field(default_factory=dict)  # as a Dataset's, but `beams` overrules their beams
    beams: Beams | None = None

    @staticmethod
    def of(image: xr.Dataset | PlainImage) -> PlainImage:
        """It shares the pixels."""
        return image if isinstance(image, PlainImage) else replace(PlainImage.of_template(image), beams=beams_of(image))

    @staticmethod
    def of_template(template: xr.Dataset) -> PlainImage:
        """Its beams do not matter, and are not read."""
        layout = layout_of(template)
        pixels = variable(template, "pixels", _dims(layout), "an image")
        return PlainImage(pixels, layout, Planes.of(template), attrs=attrs_of(template))

    @staticmethod
    def empty(layout: SinGeometry | Scheme, planes: Planes, disc_centre: Direction | None = None) -> PlainImage:
        attrs = {} if disc_centre is None else {"ra": disc_centre[0], "dec": disc_centre[1]}
        return PlainImage(np.zeros(planes.shape + layout.shape), layout, planes, attrs)

    def sky(self, otherwise_about: Direction) -> Sky:
        """About the image's own centre. HEALPix pixels have one only if they are a disc."""
        is_disc = {"ra", "dec"} <= self.attrs.keys()
        return sky_on(self.layout, (float(self.attrs["ra"]), float(self.attrs["dec"])) if is_disc else otherwise_about)

    def filled(self, values: np.ndarray, beams: Beams | None, **attrs: Any) -> PlainImage:
        """With these values, given as (frequency, polarisation, size). They are copied only to change precision."""
        pixels = values.reshape(*values.shape[:2], *self.layout.shape).astype(float_type(self.pixels), copy=False)
        return replace(self, pixels=pixels, attrs=self.attrs | attrs, beams=beams)

    def of_whole_band(self) -> PlainImage:
        """The first frequency plane, labelled with the middle and the width of all of them."""
        if len(self.planes.frequency) == 1:
            return self
        planes = self.planes.whole_band()
        assert planes.bandwidth is not None
        width = {"channel_bandwidth": float(planes.bandwidth[0])} if "channel_bandwidth" in self.attrs else {}
        return replace(self, pixels=self.pixels[:1], planes=planes, attrs=self.attrs | width, beams=None)

    def dataset(self) -> xr.Dataset:
        """An Image or a HealpixImage of this package's own class, which shares the pixels."""
        if isinstance(self.layout, SinGeometry):
            image = make_image(self.pixels, self.layout, self.planes, **self.attrs)
        else:
            nside, order, frame, indices = self.layout
            image = make_healpix_image(self.pixels, indices, self.planes, nside, order, frame, **self.attrs)
        return with_beams(image, self.beams)

    def like(self, template: xr.Dataset) -> xr.Dataset:
        """In the class, coordinates and order of axes of the Dataset that it was made from. It shares the pixels."""
        if len(self.planes.frequency) < template.sizes.get("frequency", 1):
            template = xr.Dataset.isel(template, frequency=[0])
            template.coords["frequency"] = self.planes.frequency
            template.coords["bandwidth"] = ("frequency", self.planes.bandwidth)
        labelled = xr.Dataset.copy(template, deep=False)
        labelled.attrs = self.attrs
        image = with_values(with_beams(labelled, self.beams), "pixels", _dims(self.layout), self.pixels)
        remember_attrs(image)
        return image


def _dims(layout: SinGeometry | Scheme) -> tuple[str, ...]:
    return SinSky.dims if isinstance(layout, SinGeometry) else HealpixSky.dims
