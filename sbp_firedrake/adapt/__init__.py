"""The choice of an adapted grid, and the transfer of a state between meshes and degrees."""
