"""All that a file holds of a solution. ``docs/file_format.md`` describes the format."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..algebra.two_way import Dense, Factored, TwoWay
from ..galerkin.expansion import Expansion
from ..storage.archive import Archive, interpreting, number, read_archive, require, write_archive
from ..storage.geometry import pack_lattice, unpack_lattice
from ..storage.patches import Patches
from ..storage.profile import SampledProfile, sample_profile
from ..support import parallel
from ..support.reporting import log, warn
from ..support.types import Array
from .discrete_function import DiscreteFunction
from .triangles import TriangulatedFunction

_EXTRA = "extra/"


@dataclass(frozen=True, eq=False)
class Record:
    """A solution without its problem.

    Attributes:
        approximation: The modes, which the function includes; None for a reference solution.
        norms: Those of "energy" and "l2" that are known.
        arrays, metadata: What else the writer wants back, such as the state of a run in time.
    """

    function: DiscreteFunction
    approximation: Expansion | None
    norms: dict[str, float]
    arrays: dict[str, Array]
    metadata: dict[str, Any]

    def write(self, path: Path, accuracy: float) -> None:
        """Write the file; ``accuracy`` is that of the profile, relative to its range."""
        comm = self.function.lattice.comm
        archive, miss = self._pack(accuracy) if comm.rank == 0 else (Archive({}, {}), None)
        write_archive(path, archive, comm)
        if miss := parallel.gather(comm, miss)[0]:
            cause = f"the lifting is too rough for accuracy = {accuracy:g}"
            warn(f"{cause}: in '{path}' it has errors up to {miss:.1e}", RuntimeWarning)

    def _pack(self, accuracy: float) -> tuple[Archive, float | None]:
        """Return the archive, and the error of its profile if that is above the one asked for."""
        function, reduced = self.function, self.approximation
        header = {
            "kind": "reference" if reduced is None else "reduced",
            "offset": float(function.offset),
            "norms": self.norms,
            "error_bound": None,
            "profile": None,
            "metadata": self.metadata,
        }
        archive, rest, miss = Archive(header, {}), function.nodal, None
        pack_lattice(function.lattice, archive)
        if reduced is not None:
            archive.arrays |= {"coefficients": reduced.coefficients, "basis": reduced.basis}
            header["error_bound"] = float(reduced.bound) if np.isfinite(reduced.bound) else None
            rest = _without(rest, reduced.terms)
        if isinstance(rest, Factored):
            archive.arrays |= {"left": rest.left, "right": rest.right}
        else:
            archive.arrays["nodal"] = rest.block
        if isinstance(function, TriangulatedFunction):
            archive.arrays["space/rising"] = np.asarray(function.rising, dtype=bool)
        if function.profile is not None:
            patches, tolerance = sample_profile(function.profile, function.lattice, accuracy)
            header["profile"] = patches.pack("profile", archive)
            log(MPI.COMM_SELF, "the lifting is saved with errors up to %.1e", patches.error)
            miss = patches.error if patches.error > tolerance else None
        archive.arrays |= {_EXTRA + name: array for name, array in self.arrays.items()}
        return archive, miss

    @classmethod
    def read(cls, path: Path, comm: MPI.Comm) -> Record:
        """Return the record of a file on all ranks."""
        archive = read_archive(path, comm)
        header = archive.header
        with interpreting(path):
            lattice = unpack_lattice(archive, comm)

            def factors(left: str, right: str) -> Factored:
                along = archive.array(left, lattice.x.size, None)
                return Factored(along, archive.array(right, lattice.y.size, along.shape[1]))

            nodal: TwoWay
            if "nodal" in archive.arrays:
                nodal = Dense.whole(archive.array("nodal", *lattice.shape))
            else:
                nodal = factors("left", "right")
            require(header["kind"] in ("reduced", "reference"), "its kind is unknown")
            reduced = profile = None
            if header["kind"] == "reduced":
                modes, bound = factors("coefficients", "basis"), header["error_bound"]
                bound = np.inf if bound is None else number(bound, "error_bound", least=0)
                reduced, nodal = Expansion(modes.left, modes.right, bound), modes + nodal
            if header["profile"] is not None:
                box = np.array([lattice.x.length, lattice.y.length])
                patches = Patches.unpack("profile", header["profile"], archive, box)
                profile = SampledProfile(patches, "the saved lifting", lattice)
            offset = number(header["offset"], "offset")
            function = DiscreteFunction(lattice, nodal, profile, offset)
            if "space/rising" in archive.arrays:
                x, y = lattice.axes
                plain = lattice.map is None and profile is None and isinstance(nodal, Factored)
                require(plain and x.degree == y.degree, "its space cannot be cut into triangles")
                rising = archive.array("space/rising", x.cells, y.cells) != 0
                function = TriangulatedFunction(lattice, nodal, None, offset, rising=rising)
            extras = (name for name in archive.arrays if name.startswith(_EXTRA))
            return cls(
                function,
                reduced,
                {kind: number(value, kind, least=0) for kind, value in header["norms"].items()},
                {name.removeprefix(_EXTRA): archive.arrays[name] for name in extras},
                {**header["metadata"]},
            )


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
