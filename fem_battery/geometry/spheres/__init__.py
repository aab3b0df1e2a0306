"""Lists of spheres from DEM, and the voxels of any particles."""
