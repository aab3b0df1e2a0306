"""The shape and mesh of a whole cell: electrodes, collectors and tabs."""
