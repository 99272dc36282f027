"""A result in a file. ``docs/file_format.md`` describes the format."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, get_args

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Factored, TwoWay
from ..galerkin.expansion import Expansion
from ..storage.archive import (
    Archive,
    as_arrays,
    checked_extras,
    interpreting,
    number,
    read_archive,
    require,
    write_archive,
)
from ..storage.geometry import pack_lattice, unpack_lattice
from ..storage.patches import Patches
from ..storage.paths import as_path, require_writable
from ..storage.profile import SampledProfile, sample_profile
from ..support import checks, parallel
from ..support.errors import NotCoerciveError
from ..support.reporting import log, warn
from ..support.types import Array, PathLike, Route
from .discrete_function import DiscreteFunction
from .result import Extras, Result
from .triangles import TriangulatedFunction

_EXTRA = "extra/"


def save(result: Result, path: PathLike, accuracy: float, extras: Extras | None = None) -> None:
    """Write a file, by default with the result's own extras. ``accuracy`` is the profile's."""
    comm, function = result.lattice.comm, result.function
    with parallel.collective(comm):
        path, accuracy = as_path(path), checks.positive(accuracy, "accuracy")
        arrays, metadata = checked_extras(*(extras or result.extras()))
        if comm.rank == 0:
            require_writable(path)
        parallel.checkpoint(comm)
        norms = result.known_norms | {"l2": result.norm("l2")}
        if result.equation or result.system:
            with suppress(NotCoerciveError):
                norms["energy"] = float(result.norm("energy"))

        header = {
            "kind": "reference" if result.expansion is None else "reduced",
            "offset": float(function.offset),
            "norms": norms,
            "error_bound": None,
            "profile": None,
            "metadata": metadata,
        }
        archive = Archive(header, {})
        miss = _pack(function, result.expansion, accuracy, archive) if comm.rank == 0 else None
        archive.arrays |= {_EXTRA + name: array for name, array in arrays.items()}
        write_archive(path, archive, comm)
        if miss := parallel.gather(comm, miss)[0]:
            cause = f"the lifting is too rough for accuracy = {accuracy:g}"
            warn(f"{cause}: in '{path}' it has errors up to {miss:.1e}", RuntimeWarning)


def _pack(
    function: DiscreteFunction, reduced: Expansion | None, accuracy: float, archive: Archive
) -> float | None:
    """Put a function into an archive; return its profile's error if that misses the accuracy."""
    rest = function.nodal
    pack_lattice(function.lattice, archive)
    if reduced is not None:
        archive.arrays |= {"coefficients": reduced.coefficients, "basis": reduced.basis}
        archive.header["error_bound"] = float(reduced.bound) if np.isfinite(reduced.bound) else None
        archive.header["route"] = reduced.route
        rest = _without(rest, reduced.terms)
    archive.arrays |= as_arrays(rest, "nodal")
    if isinstance(function, TriangulatedFunction):
        archive.arrays["space/rising"] = np.asarray(function.rising, dtype=bool)
    if function.profile is None:
        return None
    patches, tolerance = sample_profile(function.profile, function.lattice, accuracy)
    archive.header["profile"] = patches.pack("profile", archive)
    log(MPI.COMM_SELF, "the lifting is saved with errors up to %.1e", patches.error)
    return patches.error if patches.error > tolerance else None


def _without(nodal: TwoWay, modes: Factored) -> TwoWay:
    """Subtract the modes: exactly, if they are the leading terms."""
    m = modes.rank
    if (
        isinstance(nodal, Factored)
        and np.array_equal(nodal.left[:, :m], modes.left)
        and np.array_equal(nodal.right[:, :m], modes.right)
    ):
        return Factored(nodal.left[:, m:], nodal.right[:, m:])
    return nodal - modes


def restore(
    path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD
) -> tuple[Result, dict[str, Array], dict[str, Any]]:
    """Return on all ranks the result in a file, and the arrays and the metadata beside it."""
    with parallel.collective(checks.communicator(comm)):
        archive = read_archive(as_path(path), comm)
        with interpreting(as_path(path)):
            header, result = archive.header, _unpack(archive, comm)
            result.known_norms = {k: number(v, k, least=0) for k, v in header["norms"].items()}
            extras = (name for name in archive.arrays if name.startswith(_EXTRA))
            arrays = {name.removeprefix(_EXTRA): archive.arrays[name] for name in extras}
            return result, arrays, {**header["metadata"]}


def _unpack(archive: Archive, comm: MPI.Comm) -> Result:
    header, lattice = archive.header, unpack_lattice(archive, comm)
    (x, y), nodal = lattice.axes, archive.two_way("nodal", lattice.shape)
    require(header["kind"] in ("reduced", "reference"), "its kind is unknown")
    reduced = profile = None
    if header["kind"] == "reduced":
        modes, bound = (
            archive.factors("coefficients", "basis", lattice.shape),
            header["error_bound"],
        )
        bound = np.inf if bound is None else number(bound, "error_bound", least=0)
        route = header.get("route", "modes")
        require(route in get_args(Route), "its route is unknown")
        reduced, nodal = Expansion(modes.left, modes.right, bound, route=route), modes + nodal
    if header["profile"] is not None:
        patches = Patches.unpack(
            "profile", header["profile"], archive, np.array([x.length, y.length])
        )
        profile = SampledProfile(patches, "the saved lifting", lattice)
    offset = number(header["offset"], "offset")
    function = DiscreteFunction(lattice, nodal, profile, offset)
    if "space/rising" in archive.arrays:
        plain = lattice.map is None and profile is None and isinstance(nodal, Factored)
        require(plain and x.degree == y.degree, "its space cannot be cut into triangles")
        rising = archive.array("space/rising", x.cells, y.cells) != 0
        function = TriangulatedFunction(lattice, nodal, None, offset, rising=rising)
    return Result(function, expansion=reduced)
