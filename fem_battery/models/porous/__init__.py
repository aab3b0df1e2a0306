"""The porous-electrode (DFN) model, in one, two or three dimensions: P2D, P3D and P4D."""
