"""Abaqus input files, as HOHQMesh, Gmsh, Cubit and Abaqus/CAE write them."""
