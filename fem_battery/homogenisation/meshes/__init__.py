"""Cell problems on meshes."""
