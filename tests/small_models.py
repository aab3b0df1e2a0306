"""Each kind of cell model on a mesh so coarse that a protocol takes a second or so."""

import fem_battery as fb

_COARSE = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=2, tolerance=1e-4)
# The thin foils make the current uneven.
_FOILS = {f"{side}_collector": fb.Collector(thickness=2e-6) for side in ("negative", "positive")}

MODELS = {
    "p2d": {"resolution": fb.Resolution()},
    "p4d": {"resolution": _COARSE, "model": fb.P4D(fb.Pouch(elements=2, **_FOILS))},
    "resolved": {
        "resolution": _COARSE,
        "model": fb.Resolved(mesh_resolution=10, particle_degree=1),
        "positive": fb.Lattice("square", solid_fraction=0.6, radius=1.6e-5),
    },
}
