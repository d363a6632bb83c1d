"""A merge that a peak overloads, in the simulator, with the same demand in every member."""

import numpy as np

from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.simulation import fitted
from kinewave.estimation.simulation.outset import MEMBERS, Demand, Outset
from kinewave.estimation.simulation.simulator import Simulator
from kinewave.feeds.records import Event
from kinewave.models.ctm import CellTransmission
from kinewave.models.diagram import Shape
from kinewave.road.grid import Grid
from kinewave.road.network import Link, Settings, Site

CAPACITY_VPH, INTERVALS = 6300, 48
DISCHARGE_VPH = (1 - fitted.CAPACITY_DROP) * CAPACITY_VPH
SITE = Site(
    (
        Link("upstream", "a", "b", 8.0, 3, 110.0, CAPACITY_VPH / 3),
        Link("ramp", "r", "b", 0.5, 1, 70.0, 1900.0, is_ramp=True),
        Link("downstream", "b", "c", 3.0, 3, 110.0, CAPACITY_VPH / 3),
    ),
    settings=Settings(unmapped_ramps=False),
)


def course(road_vph=5000, ramp_vph=1200):
    """Four hours. The peak holds from minute 20 to 80."""
    simulator = Simulator(Grid(SITE), SiteKnowledge(SITE))
    grid = simulator.grid
    level = np.interp(5 * np.arange(INTERVALS) + 2.5, [0, 20, 80, 100], [0.7, 1, 1, 0.6])
    joining_vph, leaving = np.zeros((2, INTERVALS, grid.cell_count), np.float32)
    joining_vph[:, 0], joining_vph[:, grid.cell_at("ramp", 0)] = road_vph * level, ramp_vph * level
    turning, factor = (np.ones((INTERVALS, x), np.float32) for x in (len(grid.turns), MEMBERS))
    road = CellTransmission(grid, Shape()).nominal_road()
    road.capacity_vph[:] *= 1 - fitted.CAPACITY_DROP
    demand, empty = Demand(joining_vph, leaving, turning, factor), leaving[0]
    return simulator.course(Outset(0, road, empty, empty + road_vph, demand))


def meter(**fields):
    return Event(0, "meter", "ramp_metering", "ramp", 0, **{"flow_vph": 1800} | fields)
