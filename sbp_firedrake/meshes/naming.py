"""Naming boundary faces by their positions."""

import itertools
import unicodedata
from collections.abc import Callable, Mapping

import firedrake as fd
import numpy as np
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, MeshTopology

from sbp_firedrake.errors import format_point
from sbp_firedrake.meshes import boundaries
from sbp_firedrake.meshes.coordinates import positions_at
from sbp_firedrake.meshes.forest.family import share_forest
from sbp_firedrake.meshes.forest.firedrake_mesh import has_usual_numbering
from sbp_firedrake.meshes.layout import owned_cells, reference_cell
from sbp_firedrake.meshes.mortars import HANGING
from sbp_firedrake.meshes.plex import mark_faces
from sbp_firedrake.meshes.refinement import refine
from sbp_firedrake.parallel import failing_together, gather_rows, require_agreement

Where = Callable[[np.ndarray], np.ndarray]


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, Where]) -> fd.MeshGeometry:
    """Return a new mesh in which boundary faces are named by their positions.

    Parameters
    ----------
    mesh
        Any mesh of intervals, quadrilaterals or hexahedra. It is not changed.
    names
        For each name, a function from the centres (N, d) of the boundary faces to N booleans. On
        every rank it gets the whole boundary, without the faces that the mesh makes periodic.

    Returns
    -------
    firedrake.MeshGeometry
        A mesh of the same cells. Each name has a new id and exactly the faces that its function
        selects, which lose their other names and ids. All other faces keep theirs.

    Raises
    ------
    ValueError
        If a function selects no face, or two select the same one.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8, quadrilateral=True)
    >>> mesh = sbp.name_boundaries(mesh, {"wall": lambda x: (x[:, 1] < 1e-12) & (x[:, 0] > 0.25)})
    >>> sbp.boundary_names(mesh)
    {'wall': (5,)}
    """
    reference_cell(mesh, 1)
    with failing_together(mesh.comm):
        selectors = _checked(names)
    require_agreement(mesh.comm, "the names of boundaries", list(selectors))
    # Firedrake cannot mark part of an extruded mesh's side, so that is rebuilt as unstructured.
    if mesh.extruded or not has_usual_numbering(mesh):
        mesh = refine(mesh, lambda centres: np.zeros(len(centres), bool))

    marked, pairs = _marked_faces(mesh), boundaries.periodic_pairs(mesh)
    joined = [HANGING, *(tag for pair in pairs for tag in (*pair.first, *pair.second))]
    numbers = mesh.topology_dm.createPointNumbering().indices
    numbers = np.where(numbers < 0, -1 - numbers, numbers)
    faces, centres = _boundary_faces(mesh, [marked[tag] for tag in joined if tag in marked])
    faces, centres = gather_rows(mesh.comm, numbers[faces]), gather_rows(mesh.comm, centres)
    with failing_together(mesh.comm, users_code=True):
        choices = _choices(selectors, centres)

    # Halo faces are marked too, through their global numbers.
    exterior, old_ids = mesh.exterior_facets.facets, mesh.comm.allreduce(list(marked))
    renamed = [exterior[np.isin(numbers[exterior], faces[each])] for each in choices]
    is_kept = np.ones(len(numbers), bool)
    is_kept[np.concatenate([exterior[:0], *renamed])] = False
    marked = {tag: points[is_kept[points]] for tag, points in marked.items()}
    new_ids = _unused_ids(set(old_ids), len(selectors))
    marked |= dict(zip(new_ids, renamed, strict=True))
    marked = {tag: points for tag, points in marked.items() if len(points)}

    remaining = set(mesh.comm.allreduce(list(marked)))
    kept_names = {
        name: kept
        for name, ids in boundaries.stored_names(mesh).items()
        if (kept := tuple(tag for tag in ids if tag in remaining and tag not in new_ids))
    }
    named = _with_marks(mesh, marked)
    new_names = {name: (tag,) for name, tag in zip(selectors, new_ids, strict=True)}
    boundaries.store_boundary_names(named, kept_names | new_names)
    boundaries.declare_periodic(named, pairs)
    share_forest(named, mesh)
    return named


def _checked(names: Mapping[str, Where]) -> dict[str, Where]:
    example = '{"wall": lambda x: x[:, 1] < 1e-12}'
    if not isinstance(names, Mapping):
        raise TypeError(f"names must be a dict such as {example}, not {names!r:.80}.")
    for name, where in names.items():
        if not isinstance(name, str):
            raise TypeError(f"A boundary's name must be a string, not {name!r:.80}.")
        if name in ("", "on_boundary"):
            raise ValueError(f"A boundary cannot be named {name!r}.")
        if not callable(where):
            raise TypeError(
                f"{name!r} needs a function of the faces' centres, as in {example}, and not "
                f"{where!r:.80}."
            )
    return {unicodedata.normalize("NFC", name): where for name, where in names.items()}


def _marked_faces(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """Return this rank's face points for each id, interior ones included."""
    plex, marked = mesh.topology_dm, {}
    start, end = plex.getHeightStratum(1)
    for tag in plex.getLabelIdIS("Face Sets").indices if plex.hasLabel("Face Sets") else ():
        if plex.getStratumSize("Face Sets", tag):
            points = plex.getStratumIS("Face Sets", tag).indices
            marked[int(tag)] = points[(start <= points) & (points < end)]
    return marked


def _boundary_faces(
    mesh: fd.MeshGeometry, joined: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and centres of the owned cells' exterior faces that are not `joined`."""
    cell, exterior = reference_cell(mesh, 2), mesh.exterior_facets.facets
    # A cell's closure ends with its faces and itself.
    faces = mesh.cell_closure[: owned_cells(mesh), -1 - cell.face_count : -1]
    boundary = np.setdiff1d(exterior, np.concatenate([exterior[:0], *joined]))
    cells, sides = np.nonzero(np.isin(faces, boundary))
    middles = cell.face_nodes[sides, cell.face_size // 2]
    centres = positions_at(mesh, cell.operator.nodes, cells)[np.arange(len(cells)), middles]
    return faces[cells, sides], centres


def _choices(selectors: dict[str, Where], centres: np.ndarray) -> list[np.ndarray]:
    """Return the rows of `centres` that each function selects."""
    if selectors and not len(centres):
        raise ValueError("The mesh has no boundary to name: all its sides are periodic.")
    owners, choices = np.full(len(centres), -1), []
    for index, (name, where) in enumerate(selectors.items()):
        selected = np.asarray(where(centres.copy()))
        if selected.shape != owners.shape or selected.dtype != bool:
            raise ValueError(
                f"For centres of shape {centres.shape}, the function for {name!r} must give "
                f"{len(centres)} booleans, and not {selected.dtype} of shape {selected.shape}."
            )
        if not selected.any():
            raise ValueError(
                f"The function for {name!r} selects no face. The centres of the boundary faces "
                f"that are not periodic lie between {format_point(centres.min(axis=0))} and "
                f"{format_point(centres.max(axis=0))}."
            )
        if len(twice := np.flatnonzero(selected & (owners >= 0))):
            raise ValueError(
                f"The functions for {list(selectors)[owners[twice[0]]]!r} and {name!r} both select "
                f"the face at {format_point(centres[twice[0]])}. A face can take only one name."
            )
        owners[selected] = index
        choices.append(np.flatnonzero(selected))
    return choices


def _unused_ids(used: set[int], count: int) -> list[int]:
    """Return the ids that follow those `used`, leaving out any that are near the reserved one."""
    first = max((tag for tag in used if 0 < tag < HANGING // 2), default=0) + 1
    return list(itertools.islice((tag for tag in itertools.count(first) if tag not in used), count))


def _with_marks(mesh: fd.MeshGeometry, marked: dict[int, np.ndarray]) -> fd.MeshGeometry:
    """Return a copy of the mesh, numbered and distributed alike, with only these face ids."""
    # These are the steps of Firedrake's RelabeledMesh, which would need a Function for each id.
    old, plex = mesh.topology, mesh.topology_dm.clone()
    for label in ("pyop2_core", "pyop2_owned", "pyop2_ghost", "Face Sets"):
        plex.removeLabel(label)
    mark_faces(plex, marked)
    plex.setName(old.name)
    new = MeshTopology(
        plex,
        name=old.name,
        reorder=None,
        distribution_parameters=DISTRIBUTION_PARAMETERS_NOOP,
        perm_is=old._dm_renumbering,
        distribution_name=old._distribution_name,
        permutation_name=old._permutation_name,
        comm=mesh.comm,
    )
    new._distribution_parameters = old._distribution_parameters
    new._did_reordering = old._did_reordering
    coordinates = fd.CoordinatelessFunction(
        mesh.coordinates.function_space().reconstruct(mesh=new),
        val=mesh.coordinates.dat.data_ro_with_halos.copy(),
        name=mesh.coordinates.name(),
    )
    return fd.Mesh(coordinates, name=mesh.name)
