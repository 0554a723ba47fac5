"""Turns a patch as it is read into one that is ready to be gridded, in this pass and in later ones."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from rascil_hvox.gridder import Team

from .condensing import Condensing
from .neighbours import Neighbours
from .operator import Patch
from .thermal import Thermal
from .weight_sums import WeightSums
from .weighting import ImagingWeights


def _natural_noise(weights: WeightSums) -> Thermal:
    return Thermal.of_unit_noise(variance=weights.sums.sum(axis=1), misfit=2 * weights.counts.sum(axis=1))


def prepared(patch: Patch, weights: ImagingWeights, condensing: Condensing, team: Team) -> Patch:
    """With imaging weights, and condensed where that pays. The samples of `patch` get those weights too."""
    condensers = [condensing.plan(samples, patch.sky, patch.operator.gridding, team) for samples in patch.batch]
    neighbours = []
    if condensing.measures_noise:  # Neighbours need the data weights.
        neighbours = [
            Neighbours.of(condenser.witnesses if condenser else samples, patch.sky)
            for samples, condenser in zip(patch.batch, condensers, strict=True)
        ]
    noises = weights.apply(patch.as_weighted(), team)
    weight_sums = [WeightSums.of(samples, team) for samples in patch.batch]
    noises = noises or list(map(_natural_noise, weight_sums))

    batch = list(patch.batch)
    for band, condenser in enumerate(condensers):
        if condenser is None:
            continue
        witness_rows = condenser.witness_rows
        if nodes := condenser.condensed(batch[band], noises[band], team):
            batch[band] = nodes
            witness_rows = np.arange(len(nodes.uvw) - len(witness_rows), len(nodes.uvw))
        if neighbours:
            neighbours[band] = neighbours[band].in_rows(witness_rows, channels=len(batch[band].frequency))
    return replace(patch, batch=batch, neighbours=neighbours, weight_sums=weight_sums, unit_noise=reduce(add, noises))
