"""HOPR's HDF5 files."""

import h5py
import numpy as np
import pytest
from format_files import hopr, hopr_arrays
from gmsh_files import BOX_SIDES, bend, shear, wave
from mesh_checks import (
    assert_mapped_cube,
    assert_refused,
    assert_sides,
    boundary_faces,
    evaluate,
    faces_by_name,
    free_stream_residual,
    periodic_gap,
    unmapped,
    volume,
)

from sbp_firedrake import read_mesh, refine
from sbp_firedrake.meshes.boundaries import periodic_pairs
from sbp_firedrake.meshes.faces import mesh_faces


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a_mesh.h5"


@pytest.mark.quick(order=4)
@pytest.mark.parametrize("order", [1, 4])
def test_curvature_and_names(path, order):
    mesh = read_mesh(hopr(path, hopr_arrays((3, 3, 3), order=order, mapping=bend(order)), order))
    assert_mapped_cube(mesh, bend(order), cells=3)
    assert_sides(mesh, bend(order), BOX_SIDES)


def test_periodic_flags(path):
    mesh = read_mesh(hopr(path, hopr_arrays((2, 3, 2), order=2, mapping=wave, periodic=[0, 2]), 2))
    assert (faces_by_name(mesh), boundary_faces(mesh)) == ({"front": 4, "back": 4}, 8)
    assert free_stream_residual(mesh) < 1e-12


def test_one_periodic_layer(path):
    mesh = read_mesh(hopr(path, hopr_arrays((2, 2, 1), order=2, mapping=wave, periodic=[0, 2]), 2))
    assert periodic_pairs(mesh) == [((5,), (6,), None)]
    assert faces_by_name(mesh) == {"front": 2, "back": 2, "bottom": 4, "top": 4}
    assert periodic_gap(mesh) < 2e-15


def with_mortars(kind, parts, mapping, periodic=False):
    """A large cell, and small ones beyond x = 1 that may also meet it across a period."""
    large = hopr_arrays((1, 1, 1), order=2, mapping=mapping)
    small = hopr_arrays((1, *parts), order=2, mapping=lambda x: mapping(x + np.array([1, 0, 0])))
    count, sides, rows = len(small["ElemInfo"]), small["SideInfo"], []
    sides[sides[:, 2] > 0, 2] += 1
    meeting = {own: sides[:, 4] == 3 - own for own in (2, 1)[: 1 + periodic]}
    for row in large["SideInfo"]:
        if (own := row[4]) in meeting:
            ids, (here, there) = 100 * own + np.arange(count), (1, 2) if own == 1 else (0, 0)
            sides[meeting[own]] = [[-104, -each, 1, 1, there] for each in ids]
            rows += [[4, 90 + own, -kind, 0, here], *([104, x, x % 100 + 2, 0, here] for x in ids)]
        else:
            rows.append(row)
    large["ElemInfo"][:, 3] = len(rows)
    large["BCType"][:2, 0] = 1 if periodic else 2
    small["ElemInfo"] += [0, 0, len(rows), len(rows), 27, 27]
    return large | {
        "ElemInfo": np.vstack([large["ElemInfo"], small["ElemInfo"]]),
        "SideInfo": np.vstack([rows, sides]),
        "NodeCoords": np.vstack([large["NodeCoords"], small["NodeCoords"]]),
    }


@pytest.mark.parametrize(("kind", "parts"), [(1, (2, 2)), (2, (1, 2)), (3, (2, 1))])
def test_a_mortar_halved_either_way_or_both(path, kind, parts):
    mesh = read_mesh(hopr(path, with_mortars(kind, parts, bend(2)), 2))
    assert len(mesh_faces(mesh).hanging) == 1 + np.prod(parts)
    assert free_stream_residual(mesh) < 1e-12


@pytest.mark.parametrize(("kind", "parts"), [(1, (2, 2)), (2, (1, 2))])
def test_a_mortar_across_a_period(path, kind, parts):
    def bulge(x):
        return x + np.outer(0.4 * x[..., 1] ** 2 - 0.3 * x[..., 2] ** 2, [1, 0, 0]).reshape(x.shape)

    arrays = with_mortars(kind, parts, bulge, periodic=True)
    mesh = read_mesh(hopr(path, arrays, 2))
    assert len(mesh_faces(mesh).hanging) == 2 + 2 * np.prod(parts)
    assert set(faces_by_name(mesh)) == set(BOX_SIDES[2:])
    assert max(map(free_stream_residual, (mesh, refine(mesh)))) < 1e-11
    # The middle of the large cell's left side.
    middle = np.abs(arrays["NodeCoords"][:27] - bulge(np.array([0, 0.5, 0.5]))).sum(axis=1).argmin()
    arrays["NodeCoords"][middle, 0] += 0.01
    assert_refused(hopr(path, arrays, 2), "hanging nodes near")


def test_a_thin_wall_stays_although_its_nodes_coincide(path):
    assert faces_by_name(read_mesh(hopr(path, hopr_arrays(wall_at=0.5))))["screen"] == 8


@pytest.mark.parametrize(("kind", "faces", "size"), [(204, 4, 1 / 6), (206, 5, 1 / 2)])
def test_a_curved_tetrahedron_or_prism(path, kind, faces, size):
    grid = [(i, j, k) for k in range(4) for j in range(4) for i in range(4)]
    reference = np.array([x for x in grid if sum(x[: 3 if kind == 204 else 2]) <= 3]) / 3
    arrays = hopr_arrays((1, 1, 1)) | {
        "ElemInfo": np.array([[kind, 1, 0, faces, 0, len(reference)]]),
        "SideInfo": np.array([[0, 0, 0, 0, side + 1] for side in range(faces)]),
        "NodeCoords": shear(3)(reference),
    }
    mesh = read_mesh(hopr(path, arrays, 3), split=True)
    assert volume(mesh) == pytest.approx(size, abs=1e-13)
    points = unmapped(shear(3), evaluate(mesh, np.array([[0.0, 0, 0], [0.3, 0, 0], [1, 0, 0]])))
    assert points[:, 1] == pytest.approx(0.7 * points[:, 0] + 0.3 * points[:, 2], abs=1e-13)
    assert list(faces_by_name(mesh).values()) == ([3] * 4 if kind == 204 else [4, 4, 4, 3, 3])


@pytest.mark.parametrize(
    ("array", "place", "value", "cause"),
    [
        ("SideInfo", (8, 2), -1, "a mortar without its small sides"),
        ("SideInfo", (0, 4), 99, "'BCNames' does not"),
        ("ElemInfo", (3, 5), 10**9, "does not divide"),
        ("NodeCoords", (7, 1), 0.1, "do not coincide"),
        ("NodeCoords", (7, 1), np.nan, "not finite"),
    ],
)
def test_damage(path, array, place, value, cause):
    arrays = hopr_arrays()
    arrays[array][place] = value
    assert_refused(hopr(path, arrays), cause)


def test_no_other_file_is_read(path):
    other = hopr(path.with_name("other.h5"), hopr_arrays())
    for link in (h5py.ExternalLink(str(other), "NodeCoords"), None):
        with h5py.File(hopr(path, hopr_arrays()), "a") as file:
            del file["NodeCoords"]
            file["loop"] = file
            if link:
                file["NodeCoords"] = link
            else:
                file.create_dataset("NodeCoords", (64, 3), float, external=[(str(other), 0, 1536)])
        assert_refused(path, "'NodeCoords' (is missing|should hold numbers, within the file)")


def test_an_array_that_claims_more_than_memory_holds(path):
    with h5py.File(hopr(path, hopr_arrays()), "a") as file:
        del file["NodeCoords"]
        file.create_dataset("NodeCoords", (10**9, 3), float, chunks=True)
    assert_refused(path, "claims more data than it can hold")
