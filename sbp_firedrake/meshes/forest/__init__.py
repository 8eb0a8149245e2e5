"""A forest of binary trees, quadtrees or octrees over the cells of a first mesh."""
