"""A lattice in a file: its axes, its fibre map, and its curves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..spaces.axis import Axis
from ..spaces.curves import Curve
from ..spaces.fibre_map import FibreMap
from ..spaces.lattice import Lattice
from ..spaces.layout import Layout
from ..support import checks
from ..support.types import Array
from .archive import Archive, number, require
from .fitting import fit
from .patches import Patches

_ACCURACY = 1e-11
"""Of a sampled curve, relative to the height: less than the slack of points on the boundary."""


@dataclass(frozen=True, eq=False)
class SampledCurve:
    """A curve from a file: patches of offsets from the origin.

    The bottom and the top are moved outwards by a ``margin`` above the error of the patches, so
    that a point on the original curve is still in the domain.
    """

    patches: Patches
    origin: tuple[float, float]
    margin: float

    def __call__(self, x: Array) -> Array:
        offsets = self.patches(np.reshape(x, (1, -1)) - self.origin[0])
        return self.origin[1] + (offsets + self.margin).reshape(np.shape(x))


def pack_lattice(lattice: Lattice, archive: Archive) -> None:
    """Put a lattice into an archive."""
    entry: dict[str, Any] = {"gauss_points": lattice.points, "curves": []}
    for name, axis in zip("xy", lattice.axes, strict=True):
        entry[name] = {"origin": float(axis.origin), "degree": int(axis.degree)}
        archive.arrays[f"space/{name}"] = axis.vertices
    if lattice.map is not None:
        archive.arrays["space/heights"] = lattice.map.heights
        archive.arrays["space/breaks"] = lattice.map.breaks
        layout = lattice.map.layout
        if len(layout.lines) > 2 or layout.pinched:
            archive.arrays["space/lines"] = layout.lines
            archive.arrays["space/tips"] = layout.tips.astype(np.int8)
            archive.arrays["space/materials"] = layout.materials
        if "sampled curves" not in lattice.cache:  # a run in time saves many solutions
            lattice.cache["sampled curves"] = [_sample(c, lattice) for c in lattice.map.curves]
        for i, patches in enumerate(lattice.cache["sampled curves"]):
            entry["curves"].append(patches.pack(f"space/curves/{i}", archive))
    archive.header["space"] = entry


def _sample(curve: Curve, lattice: Lattice) -> Patches:
    x, y = lattice.axes
    if isinstance(curve, SampledCurve) and curve.origin == (x.origin, y.origin):
        return curve.patches
    # Map coordinates round both the argument and the value of the curve.
    slope = np.abs(np.diff(curve(x.origin + x.nodes)) / np.diff(x.nodes)).max()
    rounding = np.spacing(np.abs(lattice.box).max(axis=1)) @ [slope, 1]
    return fit(
        lambda offsets: curve(x.origin + offsets) - y.origin,
        [[x.vertices]],
        np.union1d(x.nodes, np.linspace(0, x.length, 2001))[None],
        _ACCURACY * y.length + 16 * rounding,
    )


def unpack_lattice(archive: Archive, comm: MPI.Comm) -> Lattice:
    """Return the lattice of an archive."""
    entry = archive.header["space"]
    x, y = (_axis(entry[name], archive.array(f"space/{name}", None)) for name in "xy")
    fibres, count = None, len(entry["curves"])
    if count:
        heights = archive.array("space/heights", x.size, count)
        breaks = archive.array("space/breaks", count)
        ordered = count > 1 and (np.diff(heights) > 0).all() and (np.diff(breaks) > 0).all()
        require(ordered, "the curves are not in order")
        curves = []
        for i, curve in enumerate(entry["curves"]):
            patches = Patches.unpack(f"space/curves/{i}", curve, archive, np.array([x.length]))
            # A larger error is that of one tiny patch, at a step in the curve.
            margin = min(2 * patches.error, 1e-6 * y.length) * ((i == count - 1) - (i == 0))
            curves.append(SampledCurve(patches, (x.origin, y.origin), margin))
        fibres = FibreMap(heights, breaks, curves, _layout(archive, x, count - 1))
    return Lattice(x, y, fibres, checks.integer(entry["gauss_points"], "gauss_points", 1, 64), comm)


def _layout(archive: Archive, x: Axis, layers: int) -> Layout:
    if "space/lines" not in archive.arrays:
        return Layout.plain(x.length, layers)
    lines = archive.array("space/lines", None)
    spanning = len(lines) > 1 and lines[0] == 0 and lines[-1] == x.length
    among = (np.diff(lines) > 0).all() and np.isin(lines, x.vertices).all()
    require(spanning and among, "the lines of the corners are not among the vertices")
    materials = archive.array("space/materials", len(lines) - 1, layers)
    require(np.isin(materials, np.arange(layers)).all(), "a material is that of no layer")
    return Layout(lines, archive.array("space/tips", len(lines)) != 0, materials.astype(int))


def _axis(entry: dict[str, Any], vertices: Array) -> Axis:
    ascending = len(vertices) > 1 and vertices[0] == 0 and (np.diff(vertices) > 0).all()
    require(ascending, "the vertices do not ascend from 0")
    return Axis(number(entry["origin"]), vertices, checks.integer(entry["degree"], "degree", 1, 4))
