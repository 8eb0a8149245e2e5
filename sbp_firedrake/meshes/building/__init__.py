"""From a `MeshDescription` to a Firedrake mesh, in any dimension."""
