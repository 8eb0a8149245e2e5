"""Mesh files: one module a format, each giving a `MeshDescription`."""
