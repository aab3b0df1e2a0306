"""P2D's impedance by a complex solve at each frequency, with matrices from the residual alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_battery.studies.runner import Runner
from fem_battery.studies.simulate import with_defaults


def dense_impedance(cell, frequencies, resolution, **options):
    """The cell must be at rest in its first state. Each column is found by its own differences."""
    model = Runner(cell, with_defaults(options)).meshes.model(resolution)
    u, layout = model.initial_state(), model.layout
    free = np.flatnonzero(np.append(layout.free, np.ones(u.size - layout.size, bool)))

    def slopes(step, in_rate):
        rows, values = [], []
        for unknown in free:
            change, (more, less) = np.zeros(u.size), np.zeros((2, u.size))
            change[unknown] = step
            for sign, out in ((1, more), (-1, less)):
                state, rate = (u, sign * change) if in_rate else (u + sign * change, 0 * u)
                model.residual(0.0, state, rate, out)
            rows.append(np.flatnonzero(more != less))
            values.append((more[rows[-1]] - less[rows[-1]]) / (2 * step))
        starts = np.cumsum([0, *map(len, rows)])
        whole = np.concatenate(values), np.concatenate(rows), starts
        return sparse.csc_array(whole, (u.size, free.size))[free]

    stiffness, mass = slopes(1e-6, False), slopes(1.0, True)
    load, z = (free == model.load_row).astype(complex), []
    for hertz in frequencies:
        matrix = stiffness + 2j * np.pi * hertz * mass
        rows = 1 / abs(matrix).max(axis=1).toarray().ravel()
        x = splu((sparse.diags_array(rows) @ matrix).tocsc()).solve(rows * load)
        z.append(-x[free == layout.voltage].item())
    return np.array(z)
