"""Names for the cell model's unknowns that do not depend on how the mesh is shared among ranks."""

import numpy as np

from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.observer import Kind
from fem_battery.support.arrays import Array, Indices

_BLOCK = 2**48  # each field, and each kind of particle, has this many names to itself


def identify(layout: Layout, kinds: list[Kind], on_foil: int) -> tuple[Indices, Array]:
    """Each unknown's name, and its sign as seen from the first element that has it.

    The last ``on_foil`` are the voltages of a foil's double layer.
    """
    space = layout.space
    mesh = space.function_space.mesh
    cells = np.asarray(mesh.topology.original_cell_index[: len(space.dofs)], dtype=np.int64)
    per_cell = space.weights.shape[1]
    nodes = (cells[:, None] * per_cell + np.arange(per_cell)).ravel()

    # A flux unknown has one element or two. What the other adds to a sum is that element's value.
    labels = 1.0 + cells[:, None] * space.dofs.shape[1] + np.arange(space.dofs.shape[1])
    mine, other = np.zeros((2, 2, space.flux_size))
    for row, values in enumerate((labels, space.signs)):
        mine[row, space.dofs] = values
        total = np.bincount(space.dofs.ravel(), values.ravel(), space.flux_size)
        other[row] = space.summed(total) - mine[row]
    label, sign = np.where((other[0] > 0) & (other[0] < mine[0]), other, mine)
    # A mesh with ghost cells has unknowns here that only other ranks' elements touch.
    holders = space.summed((mine[0] > 0).astype(float)).clip(1)
    label, sign = (space.summed(each) / holders for each in (label, sign))

    outer = np.arange(layout.size - layout.current)
    if mesh.topology.dim > 1:  # a foil's points take the names of their fluxes
        outer[4:] = 4 + label[layout.foil[0] - layout.scalars.size]
    blocks = [nodes] * 3 + [label.astype(np.int64)] * 3 + [outer]
    for kind in kinds:
        anatomy, states = kind.anatomy, len(kind.law.states)
        rows = anatomy.volumes.size + states * anatomy.areas.size
        blocks.append((nodes[kind.nodes] * rows + np.arange(rows)[:, None]).ravel())
    blocks.append(outer[4:][:on_foil])
    ids = np.concatenate([i * _BLOCK + block for i, block in enumerate(blocks)])
    orientation = np.ones(ids.size)
    orientation[layout.fluxes] = sign
    return ids, orientation
