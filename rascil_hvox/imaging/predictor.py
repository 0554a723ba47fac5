"""From a model image to correlation products, for `predict_hvox` and for MeasurementSets alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rascil_hvox.datamodels.planes import Planes
from rascil_hvox.datamodels.polarisation import combine, products_from_planes
from rascil_hvox.datamodels.sky import Sky, plan
from rascil_hvox.datamodels.visibility import wavelengths

_SPARSE = 0.01  # A model with fewer of its pixels lit than this is predicted from those alone.


class Predictor:
    """`values`: (frequency, polarisation, size), finite on the sky. `options`: for `plan`."""

    def __init__(self, sky: Sky, planes: Planes, values: np.ndarray, convention: str, options: dict[str, Any]) -> None:
        self.sky, self.planes, self.convention, self.options = sky, planes, convention, options
        self.mesh: Any
        if np.count_nonzero(values) < _SPARSE * sky.size:
            lit = np.flatnonzero(values.any(axis=(0, 1)))
            lmn = sky.lmn(lit)
            seen = np.isfinite(lmn[:, 2])
            self.mesh, self.values = lmn[seen], values[..., lit[seen]]
        else:
            self.mesh, self.values = sky.mesh, sky.to_mesh(values)

    def predict(
        self, metres: np.ndarray, frequency: np.ndarray, products: Sequence[str], centre: tuple[float, float]
    ) -> np.ndarray:
        """(row, channel, product); 0 in the rows whose uvw is not finite."""
        matrix = products_from_planes(products, self.planes.polarisation, self.convention)
        needed = slice(None) if matrix.any(axis=0).all() else np.flatnonzero(matrix.any(axis=0))
        placed = np.isfinite(metres).all(axis=1)
        out = np.zeros((len(metres), len(frequency), len(products)), complex)
        for plane, channels in self.planes.groups(frequency):
            uvw, shift = self.sky.rephase(
                wavelengths(np.where(placed[:, None], metres, 0), frequency[channels]), centre
            )
            vis = plan(uvw, self.mesh, **self.options).predict(self.values[plane, needed])
            if shift is not None:
                vis *= shift.conj()
            for k, row in enumerate(matrix[:, needed]):
                out[:, channels, k] = combine(row, vis.T).reshape(len(metres), len(frequency[channels]))
        out[~placed] = 0
        return out
