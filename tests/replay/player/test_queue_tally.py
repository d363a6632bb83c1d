from types import SimpleNamespace

import numpy as np
import pytest

from kinewave.estimation.core.results import Forecast
from kinewave.road.grid import Grid
from kinewave.traffic.field import Traffic
from kinewave_replay.player.queue_tally import QueueTally
from support.corridors import corridor


def test_chances_are_held_against_the_harmonic_mean_of_five_minutes():
    grid = Grid(corridor(1))
    tally, same = QueueTally(grid), np.ones(grid.cell_count)
    horizon = Traffic(0, 50 * same, same, same, same, same, 0.7 * same)
    for minute in range(1, 21):
        # One slow minute makes a queue of the first detector's last round: 5 / (4/90 + 1/20) = 53.
        speed_kmh = np.array([20.0 if minute == 18 else 90, 90])
        tally.add(
            SimpleNamespace(
                estimate=SimpleNamespace(time_s=60 * minute),
                detectors=SimpleNamespace(fault=np.zeros(2), speed_kmh=speed_kmh),
                forecast=Forecast(300, [horizon] * 12, ()) if minute == 5 else None,
            )
        )
    (measures,) = tally.measures()
    assert measures == pytest.approx((900, 2, 100 * (0.3**2 + 0.7**2) / 2, 50, 50, 140, 200))
    assert tally.by_class[:, 3] == pytest.approx([2, 1.4, 1])
