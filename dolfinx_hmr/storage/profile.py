"""The profile h of a lifting in a file. It can be any function, so it is sampled."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..algebra.two_way import slabs
from ..data.fields import Field, FieldWithGradient
from ..spaces.factor import Rule
from ..spaces.grid import Grid
from ..spaces.lattice import Lattice
from ..spaces.tips import tamed
from ..support.types import DX, VALUE, Array
from .fitting import fit
from .patches import Patches

_WITNESSES = 512
"""Per direction, the most quadrature points at which the sampled profile is checked."""


class SampledProfile(FieldWithGradient):
    """Patches over the reference rectangle as a field, or a first derivative of it."""

    def __init__(self, patches: Patches, name: str, lattice: Lattice) -> None:
        super().__init__(name, lattice)
        self.patches, self.continuous = patches, True

    def evaluate(self, x: Array, y: Array) -> Array:
        x, y = np.broadcast_arrays(x, y)
        lattice, fibres = self.lattice, self.lattice.map
        at = np.array([x.ravel() - lattice.x.origin, y.ravel() - lattice.y.origin])
        if fibres is None:
            axis = None if self.order == VALUE else self.order[1]
            return self.patches(at, axis).reshape(x.shape)
        along = lattice.x.at(at[0])
        at[1] = fibres.invert(along, at[1])
        if self.order == VALUE:
            return self.patches(at).reshape(x.shape)
        rules = along, lattice.y.at(at[1])
        return tamed(lattice, *rules, self._slope(*rules), self._slope).reshape(x.shape)

    def _slope(self, x: Rule, t: Rule) -> Array:
        assert self.lattice.map is not None
        at = np.array([x.offsets, t.offsets])
        across = self.patches(at, 1) * self.lattice.map.gradient_of_inverse(x, t)[self.order[1]]
        return across + (self.patches(at, 0) if self.order == DX else 0)


def sampling_error(profile: Field | None) -> float:
    """Return how far a profile is from the one that it was sampled from, if any."""
    return profile.patches.error if isinstance(profile, SampledProfile) else 0.0


def sample_profile(profile: Field, lattice: Lattice, accuracy: float) -> tuple[Patches, float]:
    """Return patches of a profile, and the error they aim at: ``accuracy`` times its range."""
    if isinstance(profile, SampledProfile) and profile.lattice.matches(lattice):
        return profile.patches, np.inf
    x, y = (rule[:: 1 + len(rule) // _WITNESSES] for rule in lattice.gauss)
    values = profile(*Grid(lattice, x, y).mesh_points)
    # The profile itself is no more accurate than its values and its arguments are.
    sizes = np.abs(lattice.box).max(axis=1) / np.array([lattice.x.length, lattice.y.length])
    rounding = 64 * np.finfo(float).eps * (np.abs(values).max() + np.ptp(values) * sizes.max())
    tolerance = float(max(accuracy * np.ptp(values), rounding))
    layers = [] if lattice.map is None else [lattice.map.breaks]
    lines = [[lattice.x.vertices], [*layers, lattice.y.vertices]]
    witnesses = np.reshape(np.meshgrid(x.offsets, y.offsets, indexing="ij"), (2, -1))
    return fit(partial(_pulled_back, profile, lattice), lines, witnesses, tolerance), tolerance


def _pulled_back(profile: Field, lattice: Lattice, x: Array, t: Array) -> Array:
    """Return the profile at offsets on the two axes."""
    shape = np.broadcast_shapes(x.shape, t.shape)
    values = np.empty(shape)
    for part in slabs(slice(0, len(values)), int(np.prod(shape[1:]))):
        along, y = x[part], t[part]
        if lattice.map is not None:
            breaks, curves = lattice.map.breaks, lattice.map.profiles(lattice.x.at(along.ravel()))
            hats = [np.interp(y, breaks, unit) for unit in np.eye(len(breaks))]
            y = np.einsum("c...,c...->...", curves.T.reshape(-1, *along.shape), hats)
        values[part] = profile(lattice.x.origin + along, lattice.y.origin + y)
    return values
