"""The Firedrake mesh of a forest's leaves, of which each rank builds its own part."""

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from firedrake.mesh import MeshTopology
from firedrake.petsc import PETSc

from sbp_firedrake.errors import MeshError, format_point
from sbp_firedrake.meshes.boundaries import declare_periodic, store_boundary_names
from sbp_firedrake.meshes.building.topology import create_plex, topology_of_labels
from sbp_firedrake.meshes.contacts import Contacts
from sbp_firedrake.meshes.forest.leaves import Leaves
from sbp_firedrake.meshes.layout import cell_nodes, continuous_family, nodal_space
from sbp_firedrake.meshes.mortars import HANGING
from sbp_firedrake.meshes.numbering import connected_components, has_repeats
from sbp_firedrake.meshes.plex import mark_faces
from sbp_firedrake.parallel import global_min, on_any_rank
from sbp_firedrake.reference_cell import ReferenceCell
from sbp_firedrake.routes import RemoteRows, fetch

_IN_ORDER = "_sbp_keeps_order"
_CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


def leaf_nodes(cell: ReferenceCell, variant: str) -> np.ndarray:
    """Return the numbers that Firedrake gives a leaf's nodes within it, in lexicographic order.

    They follow the cell's cone in the DMPlex, whichever axes Firedrake chooses for the cell.
    """
    line = np.r_[0, 2 : cell.size, 1] if variant == "gll" else np.arange(cell.size)
    numbers = np.arange(cell.node_count).reshape(cell.shape)
    numbers = numbers[np.ix_(*[line] * cell.dimension)]
    # The cone of a quadrilateral begins a quarter turn from Firedrake's first edge.
    return (np.rot90(numbers) if cell.dimension == 2 else numbers).ravel()


class _TopologyInOrder(MeshTopology):
    """This topology keeps the DMPlex's order of the owned cells, by counting none as interior."""

    def _mark_entity_classes(self) -> None:
        super()._mark_entity_classes()
        core, owned, _ = map(self.topology_dm.getLabel, _CLASSES)
        if self.comm.size > 1 and core.getStratumSize(1):
            points = core.getStratumIS(1)
            owned.setStratumIS(
                1, points.sum(owned.getStratumIS(1)) if owned.getStratumSize(1) else points.copy()
            )
            core.clearStratum(1)


def has_usual_numbering(mesh: fd.MeshGeometry) -> bool:
    return mesh.comm.size == 1 or not vars(mesh.topology).get(_IN_ORDER)


def save_usual_topology(file: fd.CheckpointFile, mesh: fd.MeshGeometry) -> None:
    """Save a mesh's topology ahead of the rest, with the order that Firedrake needs to load it."""
    if has_usual_numbering(mesh):
        return
    topology = mesh.topology
    plex, own = topology.topology_dm.clone(), topology._dm_renumbering
    for label in _CLASSES:
        plex.removeLabel(label)
    dmcommon.mark_entity_classes(plex)
    topology._dm_renumbering = dmcommon.plex_renumbering(
        plex, dmcommon.get_entity_classes(plex).astype(int)
    )
    try:
        file._save_mesh_topology(topology)
    finally:
        topology._dm_renumbering = own


def _entity_labels(leaves: Leaves, contacts: Contacts) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Label the vertices, edges, faces and interior of each leaf, alike on all ranks.

    Also return each rank's first label, and for this rank's labels a place where they occur.
    """
    comm, cell = leaves.comm, ReferenceCell(leaves.dimension, 2)
    # A large face and a small one share only the entities at the start of their halved axes.
    rows, points = np.nonzero(
        np.arange(cell.face_size) < 3 ** (cell.dimension - 1 - abs(contacts.halved))[:, None]
    )

    def places(faces: np.ndarray, orientations: np.ndarray) -> np.ndarray:
        cells, sides = np.divmod(faces[rows].astype(np.int64), cell.face_count)
        return (
            cells * cell.node_count
            + cell.face_nodes[sides, cell.orientations[orientations[rows], points]]
        )

    own = places(contacts.face, contacts.orientation)
    other = places(contacts.other, contacts.other_orientation)
    is_near = contacts.rank[rows] == comm.rank
    local = connected_components(len(leaves) * cell.node_count, own[is_near], other[is_near])
    occurrence = np.empty(local.max(initial=-1) + 1, np.int64)
    occurrence[local] = np.arange(len(local))
    starts = np.cumsum([0, *comm.allgather(len(occurrence))])

    far = RemoteRows(comm, contacts.rank[rows[~is_near]], other[~is_near])
    labels, shared = starts[comm.rank] + np.arange(len(occurrence)), local[own[~is_near]]
    while on_any_rank(comm, ((found := far.read(labels[local])) < labels[shared]).any()):
        np.minimum.at(labels, shared, found)
    return labels[local].reshape(-1, cell.node_count), starts, occurrence


def _plex(leaves: Leaves, contacts: Contacts, positions: np.ndarray) -> PETSc.DMPlex:
    comm, dimension = leaves.comm, leaves.dimension
    labels, starts, occurrence = _entity_labels(leaves, contacts)
    geometry = leaves.roots.cell
    ends = np.arange(geometry.node_count).reshape(geometry.shape)[
        *[slice(None, None, geometry.degree)] * dimension
    ]
    topology, points = topology_of_labels(labels, positions[:, ends.ravel()].reshape(-1, dimension))
    wrapped = positions[has_repeats(topology.cell_vertices)].mean(axis=1)
    if place := global_min(comm, tuple(wrapped[0]) if len(wrapped) else None):
        raise MeshError(
            f"The cell near {format_point(place)} is its own periodic neighbour, and must be "
            "refined too."
        )
    plex = create_plex(topology, comm)
    plex.setName("firedrake_default_topology")

    cell = ReferenceCell(dimension, 2)
    faces = points[:, cell.face_nodes[:, cell.face_size // 2]].ravel()
    marked = {HANGING: np.unique(faces[contacts.face[contacts.halved != 0]])}
    outer = np.flatnonzero(tags := leaves.tags.ravel())
    marked |= {x: faces[outer[rows]] for x, rows in leaves.labels.rows(tags[outer]).items()}
    mark_faces(plex, {name: each for name, each in marked.items() if len(each)})
    if comm.size > 1:
        # The lowest label has won, and its rank owns the entity.
        is_ghost = labels < starts[comm.rank]
        ghosts, first = np.unique(points[is_ghost], return_index=True)
        wanted = labels[is_ghost][first]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        remote = np.column_stack(
            [owners, fetch(comm, points.ravel()[occurrence], owners, wanted - starts[owners])]
        )
        star_forest = PETSc.SF().create(comm=comm)
        star_forest.setGraph(
            sum(topology.counts), ghosts.astype(PETSc.IntType), remote.astype(PETSc.IntType).ravel()
        )
        for each in (plex, plex.getCoordinateDM()):
            each.setPointSF(star_forest)
    return plex


def build_mesh(
    leaves: Leaves, contacts: Contacts, positions: np.ndarray, keeps_order: bool
) -> tuple[fd.MeshGeometry, np.ndarray]:
    """Return the mesh of the `leaves`, and the cell of each. The call is collective.

    Unless it `keeps_order`, Firedrake puts the cells at the partition boundary last.
    """
    plex, cell = _plex(leaves, contacts, positions), leaves.roots.cell
    topology = (_TopologyInOrder if keeps_order else MeshTopology)(
        plex,
        name=plex.getName(),
        reorder=False,
        distribution_parameters={"partition": False},
        comm=leaves.comm,
    )
    # Firedrake's compiled code accepts no subclass.
    topology.__class__ = MeshTopology
    setattr(topology, _IN_ORDER, keeps_order)
    cells = np.argsort(topology.cell_closure[: len(leaves), -1])
    broken, values = nodal_space(topology, cell.degree), np.empty_like(positions)
    values[cells[:, None], leaf_nodes(cell, "gll")] = positions
    family = broken.ufl_element().family() if leaves.roots.is_glued else continuous_family(topology)
    space = fd.VectorFunctionSpace(topology, family, cell.degree, variant="gll", dim=cell.dimension)
    coordinates = fd.CoordinatelessFunction(space, name="firedrake_default_coordinates")
    owned = slice(len(leaves))
    target = coordinates.dat.data_wo_with_halos.reshape(-1, cell.dimension)
    target[cell_nodes(space, owned)] = values.reshape(-1, cell.dimension)[cell_nodes(broken, owned)]
    # This marks the halo as out of date, and then fills it from the owners.
    _ = coordinates.dat.data, coordinates.dat.data_ro_with_halos
    mesh = fd.Mesh(coordinates)
    store_boundary_names(mesh, leaves.labels.names)
    declare_periodic(mesh, leaves.labels.pairs)
    return mesh, cells
