"""The notes that meshed cells and images share."""

import numpy as np
from numpy.typing import NDArray

# The start of each note that no path crosses, and the end of the note on the voxels' own B.
NO_PORE, TRY_ESTIMATE = "No pore", " --estimate corrects them."
_NEGLIGIBLE = 1e-3  # of the pore volume: every real image has a few closed voxels


def blocked_notes(tensor: NDArray[np.float64], body: str, *, electronic: bool = False) -> list[str]:
    """A sentence for each axis of ``body`` that carries no flux, and for an oblique direction."""
    path = "No path of electronic conductors" if electronic else f"{NO_PORE} path"
    quantity = "the conductivity" if electronic else "B"
    blocked = np.diag(tensor) == 0
    directions = [f"axis {axis}" for axis in np.flatnonzero(blocked)]
    if np.isfinite(tensor).all() and not blocked.all():
        # With a unit diagonal, a poor conductor along one axis does not look like none.
        scales = np.sqrt(np.where(blocked, 1, np.diag(tensor)))
        values, vectors = np.linalg.eigh(tensor / np.outer(scales, scales) + np.diag(blocked))
        if values[0] < 1e-12:
            across = vectors[:, 0] / scales
            directions.append(str(((across / np.linalg.norm(across)).round(3) + 0.0).tolist()))
    return [
        f"{path} crosses the {body} along {direction}, so {quantity} is 0 in that direction."
        for direction in directions
    ]


def closed_notes(connected: float) -> list[str]:
    """What follows when only the share ``connected`` of the pore volume is connected."""
    if connected == 0:
        return [f"{NO_PORE} is on a path through. The area is the whole surface's; none can react."]
    if connected > 1 - _NEGLIGIBLE:
        return []
    return [
        f"{1 - connected:.1%} of the pore volume is closed off. Its surface is left out "
        "of the reacting area."
    ]
