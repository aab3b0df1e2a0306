"""Cell problems on voxels."""
