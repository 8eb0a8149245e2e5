"""Gmsh's MSH format, of every version."""
