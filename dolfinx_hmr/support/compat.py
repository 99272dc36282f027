"""The differences between DOLFINx 0.9 and 0.11."""

import inspect

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dmesh

from .types import Array


def create_mesh(comm: MPI.Comm, cells: Array, nodes: Array, domain: ufl.Mesh) -> dmesh.Mesh:
    """Create a mesh with ghost cells across facets, as ``create_rectangle`` does."""
    partitioner = None
    if comm.size > 1:
        takes_links = "max_facet_to_cell_links" in inspect.signature(dmesh.create_mesh).parameters
        links = (2,) if takes_links else ()
        partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, *links)
    return dmesh.create_mesh(comm, cells, x=nodes, e=domain, partitioner=partitioner)


def constants_of(form: fem.Form) -> Array:
    """Return the present values of a compiled form's Constants."""
    return np.array(cpp.fem.pack_constants(form._cpp_object))


def geometry_dofmap(mesh: dmesh.Mesh) -> Array:
    """Return the geometry nodes of each cell, shape (cells, nodes per cell)."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
