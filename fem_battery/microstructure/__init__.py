"""From a geometry of any kind to its effective properties, and to a region of a cell."""
