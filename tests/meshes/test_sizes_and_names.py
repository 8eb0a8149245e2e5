"""Meshes that are large, or have many boundaries, or accents in their names."""

import tracemalloc
import unicodedata

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import sbp_firedrake as sbp
from sbp_firedrake.inputs.boundaries import Boundaries
from sbp_firedrake.meshes.grid import MeshGrid
from sbp_firedrake.parallel import gather_rows


def strip(path, count, names=None):
    """A row of squares, whose lower edges are each a boundary. The file is SU2's."""
    lines = ["NDIME= 2", f"NELEM= {count}"]
    lines += [f"9 {2 * i} {2 * i + 2} {2 * i + 3} {2 * i + 1}" for i in range(count)]
    lines += [f"NPOIN= {2 * count + 2}", *(f"{i // 2} {i % 2}" for i in range(2 * count + 2))]
    lines += [f"NMARK= {count}"]
    for i, name in enumerate(names or range(count)):
        lines += [f"MARKER_TAG= {name}", "MARKER_ELEMS= 1", f"3 {2 * i} {2 * i + 2}"]
    path.write_text("\n".join(lines), encoding="utf-8")
    return sbp.read_mesh(path)


def test_the_memory_of_refine_does_not_grow_as_ids_times_cells(tmp_path):
    count = 1500
    mesh = strip(tmp_path / "a.su2", count)
    sbp.refine(strip(tmp_path / "b.su2", 2))
    tracemalloc.start()
    finer = sbp.refine(mesh)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A mask over the sides for each id would take 20 bytes for each id and cell.
    assert peak < 8 * count**2
    assert [finer.exterior_facets.subset(tag).size for tag in (1, 700, count)] == [2, 2, 2]


@pytest.mark.parametrize(("stored", "asked"), [("NFC", "NFD"), ("NFD", "NFC"), ("NFD", "NFD")])
def test_a_name_is_found_however_its_accent_is_composed(tmp_path, stored, asked):
    mesh = strip(tmp_path / "a.su2", 2, ["wall", unicodedata.normalize(stored, "entrée")])
    name, names = unicodedata.normalize(asked, "entrée"), sbp.boundary_names(mesh)
    assert names[name] == names.get(name) == (2,)
    assert "entree" not in names
    assert Boundaries(MeshGrid(mesh)).ids(name) == [2]


@pytest.mark.parametrize(
    "make",
    [
        lambda n: sbp.PerturbedCubeMesh(n, degree=3, eta=1),
        lambda n: sbp.PerturbedSquareMesh(n**2, degree=3, eta=1, periodic=True),
        lambda n: sbp.CubeWithSphereMesh(degree=3, n=n),
    ],
    ids=["cube", "square", "sphere"],
)
def test_a_mesh_too_large_for_petscs_integers(make):
    n = 5000 if np.iinfo(PETSc.IntType).bits == 32 else 10**7
    with pytest.raises(ValueError, match=r"too large: it would have [\d,]+ cells"):
        make(n)


@pytest.mark.parallel([1, 3])
def test_rows_are_gathered_in_the_order_of_the_ranks():
    comm = fd.COMM_WORLD
    parts = [
        np.arange(6 * (2 - rank)).reshape(-1, 3, 2)[:, ::-1] + rank for rank in range(comm.size)
    ]
    whole = np.concatenate(parts)
    assert np.array_equal(gather_rows(comm, parts[comm.rank]), whole)
    on_first = gather_rows(comm, parts[comm.rank] > 2, 0)
    assert np.array_equal(on_first, (whole > 2)[: len(whole) * (comm.rank == 0)])
