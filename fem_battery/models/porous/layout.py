"""The numbering of the cell model's field unknowns, and the pattern of their Jacobian.

In order: the three scalars, the three fluxes, I, V, the charge, T, and in a half cell the foil's
concentrations. Every field has room on the whole mesh; the unknowns that a region lacks, and the
fluxes through sealed faces, are not *free*, and never change.

Under MPI each rank holds its own copy of the shared fluxes and of the four terminal unknowns.
"""

import weakref

import numpy as np
from numpy.typing import NDArray

from fem_battery.models import circuit
from fem_battery.models.porous.domain import COLLECTORS, FREE_ELECTROLYTE, Domain
from fem_battery.models.porous.stencil import SALT, SOLID, Stencil

POROUS = "negative", "separator", "positive", FREE_ELECTROLYTE
CONDUCTING = "negative", "positive", *COLLECTORS

_KNOWN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def layout_of(domain: Domain, *, skew: bool, foil: bool, charging: bool = False) -> "Layout":
    """The layout, worked out once for each domain, since a sweep uses one many times."""
    known = _KNOWN.setdefault(domain, {})
    if (key := (skew, foil, charging)) not in known:
        known[key] = Layout(domain, skew=skew, foil=foil, charging=charging)
    return known[key]


class Layout:
    def __init__(self, domain: Domain, *, skew: bool, foil: bool, charging: bool = False) -> None:
        space = self.space = domain.space
        self.stencil = Stencil(space, skew, charging)
        self.scalars = np.arange(3 * space.weights.size).reshape(3, -1)
        self.fluxes = self.scalars.size + np.arange(3 * space.flux_size).reshape(3, -1)
        after = self.scalars.size + self.fluxes.size
        self.circuit = after + np.arange(4)
        self.current, self.voltage, self.charge, self.temperature = self.circuit.tolist()
        on_foil = domain.negative_terminal[: None if foil else 0]
        self.half, self.size = foil, after + 4 + on_foil.size
        # The rows are q, j and the concentration, at each of this rank's points of the foil.
        own = np.arange(after + 4, self.size)
        self.foil = np.ascontiguousarray(np.vstack([self.fluxes[:SOLID, on_foil], own]))

        self.porous, self.reacting = domain.nodes(*POROUS), domain.nodes("negative", "positive")
        self.positive = domain.nodes("positive", COLLECTORS[1])
        self.free, self.differential = np.zeros((2, self.size), dtype=bool)
        self.differential[self.scalars[SALT, self.porous]] = True
        self.differential[[self.charge, self.temperature]] = True
        self.free[after:] = self.free[self.foil] = True
        self.free[self.scalars[:SOLID, self.porous]] = True
        self.free[self.scalars[SOLID, domain.nodes(*CONDUCTING)]] = True
        self.free[self.fluxes[:SOLID, self._inside(domain.cells(*POROUS))]] = True
        self.free[self.fluxes[SOLID, self._inside(domain.cells(*CONDUCTING))]] = True
        self.free[self.fluxes[SOLID, domain.positive_terminal]] = True
        self.free[self.fluxes[SOLID, domain.negative_terminal]] = not foil

        outflow = space.outflow(domain.cells("positive", COLLECTORS[1]))
        mine = domain.positive_terminal[outflow[domain.positive_terminal] != 0]
        self.terminal, self.outflow = self.fluxes[SOLID, mine], outflow[mine]

    def pattern(self) -> NDArray[np.int64]:
        """The rows and columns of the weak form's entries, and then of the model's own."""
        current, voltage, terminal = self.current, self.voltage, self.terminal
        pairs = [(row, voltage) for row in terminal] + [(row, current) for row in terminal]
        pairs += [(current, column) for column in (*terminal, current)]
        pairs += [(current + row, current + column) for row, column in circuit.PATTERN]
        for q, j, u in self.foil.T:
            pairs += [(u, q), (q, u), (j, u), (j, j)]
        return np.hstack([self.stencil.pattern(self.scalars, self.fluxes), np.array(pairs).T])

    def _inside(self, cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """The flux unknowns of these cells that are not on the boundary of their union."""
        space = self.space
        touched = space.summed(np.bincount(space.dofs[cells].ravel(), minlength=space.flux_size))
        return (touched > 0) & (np.abs(space.summed(space.outflow(cells))) < 1e-9)
