"""The electrode tortuosity factor beside that of TauFactor's ``ElectrodeSolver``.

    python benchmarks/electrode_tortuosity.py TAU_ENV/bin/python

The two differ in their conventions. So this also solves for the impedance directly, and takes on
TauFactor's conventions one after another: the first row should be ours, and the last TauFactor's.
An image that is framed in solid, on its sides and at its collector, needs only ``converted``.
"""

import json
import subprocess
import sys

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

CONVENTIONS = (
    "the sides and the collector are surface",
    "the separator is half a voxel further off",
    "each face has half a voxel's resistance",
    "the thickness is two slices more",
)


def random_pores(shape, seed):
    """Label 0 is pore."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    return (noise > np.quantile(noise, 0.6)).astype("u1")


def images():
    for seed in (0, 1):
        yield f"cube {seed}", random_pores((20, 20, 20), seed)
    for seed in (0, 1):
        frame = (0, 1), (1, 1), (1, 1)
        yield f"framed {seed}", np.pad(random_pores((19, 18, 18), seed), frame, constant_values=1)


def converted(factor, image):
    """TauFactor's value for our thickness, without its half voxels at the mouths and the faces."""
    slices, pore = len(image), image == 0
    faces = sum(np.diff(pore, axis=axis).sum() for axis in range(3))
    added = 1.5 * pore.mean() * pore[0].size * (1 / pore[0].sum() + 1 / faces)
    return (factor * (slices + 2) - added) / slices


def direct(image, taken):
    """With the first ``taken`` of the conventions."""
    clusters, slices = ndimage.label(image == 0)[0], len(image)
    pore = np.isin(clusters, clusters[0][clusters[0] > 0]).ravel()
    links = 0
    for axis, n in enumerate(image.shape):
        factors = [sparse.eye_array(m) for m in image.shape]
        factors[axis] = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1)
        links = links + sparse.kron(sparse.kron(*factors[:2]), factors[2], "csr")
    first = (np.indices(image.shape)[0] == 0).ravel()[pore]
    walls, links = (links @ image.ravel())[pore], links[pore][:, pore]
    if taken > 0:
        walls = 6 - links.sum(axis=1) - first
    mouth = first * (1.0 if taken > 1 else 2.0)
    admittance = 1 / (1 / 1e-7j + (0.5 if taken > 2 else 0))
    matrix = sparse.diags_array(links.sum(axis=1) + mouth + admittance * walls) - links
    impedance = 1 / (admittance * walls @ spsolve(matrix.tocsc(), mouth.astype(complex)))
    thickness = slices + 2 if taken > 3 else slices + 1 / (2 * slices)
    return 3 * impedance.real * (image == 0).mean() * image[0].size / thickness


def taufactor():
    """From its default frequency it lowers that until rounding keeps it from converging."""
    import taufactor

    solver = taufactor.ElectrodeSolver(1 - np.array(json.load(sys.stdin)), omega=1e-5, device="cpu")
    solver.solve(iter_limit=15_000, verbose=False)
    assert solver.tau_e, "TauFactor did not converge"
    print(float(solver.tau_e))


def main(python):
    import fem_battery as fb

    for name, image in images():
        ours = fb.homogenise(image, axis=0, electrode_tortuosity=True).electrode_tortuosity
        given = {"input": json.dumps(image.tolist()), "text": True, "check": True}
        run = subprocess.run([python, __file__], stdout=subprocess.PIPE, **given)
        theirs = float(run.stdout.split()[-1])
        print(f"{name}: ours {ours:.4f}, TauFactor {theirs:.4f} ({ours / theirs - 1:+.2%})")
        if name.startswith("framed"):
            alike = converted(theirs, image)
            print(f"    converted, TauFactor gives {alike:.4f} ({ours / alike - 1:+.2%})")
        for taken, words in enumerate(["solved directly", *CONVENTIONS]):
            print(f"    {direct(image, taken):.4f}  {words}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else taufactor()
