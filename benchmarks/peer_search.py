"""Find a solver's cheapest settings within an error, in some dozens of trials.

Each setting has a ladder of values. From the best point so far, every setting is moved one rung
each way. The changes in the voltage nearly add up, and so do those in the logarithm of the cost, so
these few trials predict every combination of the moves. The most promising ones are then tried.
"""

import itertools
import json
from typing import NamedTuple

import numpy as np

TARGET = 0.25e-3  # V RMS
COMBINATIONS = 4  # tried in each round


class Trial(NamedTuple):
    """``errors`` are the voltage's, at each time; NaN if the solver failed."""

    settings: dict
    errors: np.ndarray
    cost: float

    @property
    def error(self):
        return float(np.nan_to_num(np.sqrt(np.mean(self.errors**2)), nan=np.inf))

    def rank(self):
        """Those within the target come first, the cheapest leading; then the rest, by error."""
        return max(self.error, TARGET), self.cost


def search(attempt, ladders, start, rounds):
    """Every trial that was made, best first. ``attempt`` turns settings into a Trial."""
    trials = {}

    def tried(settings):
        if (key := json.dumps(settings, sort_keys=True)) not in trials:
            trials[key] = attempt(settings)
        return trials[key]

    best = tried(start)
    for _ in range(rounds):
        moves = {}
        for name, ladder in ladders.items():
            rung = ladder.index(best.settings[name])
            values = [ladder[i] for i in (rung - 1, rung + 1) if 0 <= i < len(ladder)]
            moved = [tried({**best.settings, name: value}) for value in values]
            moves[name] = [each for each in moved if np.isfinite(each.error)]
        for settings in promising(best, moves):
            tried(settings)
        before, best = best, min(trials.values(), key=Trial.rank)
        if best is before:
            break
    return sorted(trials.values(), key=Trial.rank)


def promising(centre, moves):
    """The combinations of ``moves``, at most one for each setting, that should be best."""
    listed = [(name, trial) for name, trials in moves.items() for trial in trials]
    changes = np.array([centre.errors, *(trial.errors - centre.errors for _, trial in listed)])
    savings = np.log([1, *(trial.cost / centre.cost for _, trial in listed)])
    rows = np.eye(len(changes))
    choices = [
        [0 * rows[0], *(rows[i] for i, (each, _) in enumerate(listed, 1) if each == name)]
        for name in moves
    ]
    weights = rows[0] + np.array([sum(each) for each in itertools.product(*choices)])
    squares = np.sum(weights @ (changes @ changes.T) * weights, axis=1) / centre.errors.size
    errors = np.sqrt(np.abs(squares))
    # The predictions are rough, so each further combination keeps a wider margin.
    for margin in np.linspace(1, 0.8, COMBINATIONS):
        chosen = weights[np.lexsort((weights @ savings, np.maximum(errors, margin * TARGET)))[0]]
        taken = itertools.compress(listed, chosen[1:])
        yield {**centre.settings, **{name: trial.settings[name] for name, trial in taken}}
