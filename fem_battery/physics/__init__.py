"""The laws that every model shares. None imports a mesh or a solver."""
