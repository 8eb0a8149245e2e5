"""VTK's XML format for unstructured grids."""
