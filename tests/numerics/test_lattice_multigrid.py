"""Multigrid on an image's network, and the boxes that it is cut into."""

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from fem_battery.geometry.images.boxes import Boxes
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.stacks.share import LOW
from fem_battery.geometry.stacks.voxel_box import Contents, read_box
from fem_battery.geometry.stacks.voxels import voxel_share
from fem_battery.numerics.lattice_multigrid import LatticeMultigrid, coarsen
from fem_battery.options.images import ImageOptions


def iterations(side, spacing):
    """Of GMRES, for four digits on random pores, with a coefficient that varies a hundredfold."""
    random = np.random.default_rng(side)
    labels = ndimage.gaussian_filter(random.normal(size=(side,) * 3), side / 16) > 0
    contents = Contents({0: 1.0}, {0: 1.0}, {}, [])
    image = open_image(labels.astype(np.uint8), ImageOptions(voxel_size=spacing))
    pores = voxel_share(read_box(image, contents, [LOW], MPI.COMM_SELF), contents, [LOW]).pores
    graph, rows, kappa = pores.graph, pores.graph.rows, 100 ** (pores.x / pores.x.max())
    weights = rows.weights[0] * (kappa[rows.first()] + kappa[rows.ends]) / 2
    edges = sparse.csr_array((weights, rows.ends, rows.starts))[: graph.owned]
    matrix = sparse.diags_array(edges.sum(axis=1)) - edges[:, : graph.owned]
    multigrid, out, counted = LatticeMultigrid(coarsen(pores)), np.empty(graph.size), []
    multigrid.update(np.zeros(graph.owned), kappa)

    def solve(rhs):
        multigrid.solve(rhs, out)
        return out[: graph.owned].copy()

    exact, inverse = random.random(graph.owned), LinearOperator(matrix.shape, solve, dtype=float)
    found, _ = gmres(
        inverse @ LinearOperator(matrix.shape, matrix.dot),
        solve(matrix @ exact),
        rtol=1e-4,
        callback=counted.append,
        callback_type="pr_norm",
    )
    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)
    return len(counted)


@pytest.mark.parametrize("spacing", [1e-6, [1e-6, 4e-6, 1e-6]], ids=["cubes", "long voxels"])
def test_iterations_hardly_grow_with_the_image(spacing):
    small, large = iterations(16, spacing), iterations(48, spacing)
    assert large <= small + 3 and large < 20


@pytest.mark.parametrize("ranks", [1, 2, 3, 8, 50])
def test_boxes_cover_the_grid_once_with_nearly_equal_work(ranks):
    shape, tile = np.array([157, 96, 130]), np.array([4, 4, 4])
    work = np.random.default_rng(0).random(-(-shape // tile)) + np.linspace(0, 2, 33)
    boxes = Boxes.balanced(shape, tile, work, ranks)
    covered = np.zeros(shape, int)
    for rank, (low, high) in enumerate(zip(boxes.low, boxes.high, strict=True)):
        covered[*map(slice, low, high)] += 1
        assert boxes.owners(tuple(low)) == boxes.owners(tuple(high - 1)) == rank
    loads = np.bincount(boxes.ranks.ravel(), work.ravel())
    assert (covered == 1).all() and loads.max() < 1.15 * loads.mean()
    assert ranks < 8 or (boxes.low > 0).any(axis=0).sum() > 1  # it is cut along several axes
