"""The cells at which the interpolator runs. Its correction is smooth enough to fill in the rest."""

import numpy as np

from kinewave.estimation.core.arrays import Singles
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.fusion import network
from kinewave.estimation.fusion.features import Clues
from kinewave.road.chains import Chains

_MOST_APART = 3  # cells


class Knots:
    def __init__(self, chains: Chains, knowledge: SiteKnowledge, use: str) -> None:
        has_detector, cells = np.zeros(chains.grid.cell_count, bool), []
        has_detector[chains.grid.detector_cell] = True
        for chain in chains.chains:
            fixed = np.unique([0, *np.flatnonzero(has_detector[chain.cells]), len(chain.cells) - 1])
            # Evenly spread from each detector to the next.
            counts = np.r_[0, np.cumsum(-(-np.diff(fixed) // _MOST_APART))]
            cells.append(
                chain.cells[np.interp(range(counts[-1] + 1), counts, fixed).round().astype(int)]
            )
        self.cells = np.concatenate(cells)
        place = np.interp(
            chains.cell_axis_km, chains.cell_axis_km[self.cells], range(len(self.cells))
        )
        self._knots = np.array([np.floor(place), np.ceil(place)], np.int64)
        self._share = (place % 1).astype(np.float32)
        self._interpolator = network.pretrained(use)
        self._tuned = network.tuning_of(knowledge.calibration.interpolator)

    def answer(self, clues: Clues) -> tuple[Singles, Singles, Singles]:
        """For all cells: the speeds, their reach below and above, and `clues.informed`."""
        inputs = network.inputs_of(clues, self.cells)
        speed_kmh, reach_kmh = self._interpolator.answer(inputs, self._tuned)
        rows = speed_kmh - inputs.guess_kmh, *reach_kmh, clues.informed
        before, after = (np.array(rows, np.float32).take(x, axis=1) for x in self._knots)
        found = before + self._share * (after - before)
        return np.maximum(clues.guess_kmh + found[0], 1), found[1:3], found[3]
