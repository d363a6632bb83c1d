"""A crash on a plain road as the service lived through it, and its true cost.

The truth is the synthetic traffic, which has a model of its own and no capacity drop.
"""

from kinewave.feeds.decode import encode_record
from kinewave.feeds.records import Event
from kinewave.road.network import Detector, Link, Settings, Site, Turn
from kinewave_replay.synthetic.conditions import Conditions, Incident
from kinewave_replay.synthetic.sensors import PUNCTUAL
from kinewave_replay.synthetic.simulation import Simulation
from support.api import MIDNIGHT_S, minute

DEMAND_VPH, CAPACITY_VPH = 4500, 6300
_SIGNS = {"name": "A1 <b>", "direction": "northbound"}
SITE = Site(
    links=(
        Link("in", "a", "b", 14.0, 3, 110.0, 2100.0, markers=(0, 14), **_SIGNS),
        Link("middle", "b", "c", 6.0, 3, 110.0, 2100.0, markers=(14, 20), **_SIGNS),
        Link("out", "c", "d", 2.0, 3, 110.0, 2100.0, markers=(20, 22), **_SIGNS),
        Link("around", "b", "c", 8.0, 2, 80.0, 1900.0, is_ramp=True, name="Old Road"),
        Link("back", "x", "y", 2.0, 2, 110.0, 2100.0, name="A1 <b>", direction="southbound"),
    ),
    turns=(Turn("in", "middle", 0.99), Turn("in", "around", 0.01)),
    detectors=tuple(
        Detector(f"{link}-{km}", link, km + 0.5)
        for link, count in (("in", 14), ("middle", 6), ("out", 2), ("around", 1), ("back", 1))
        for km in range(count)
    ),
    settings=Settings(
        timezone="Europe/Amsterdam", members=16, unmapped_ramps=False, cell_length_m=200
    ),
)
PLACE = {"link_id": "middle", "from_km": 4.1, "to_km": 4.1}
DIVERSION = {"kind": "diversion", "link_id": "in", "share": 0.25, "via_link_ids": ("around",)}


def at(minutes):
    return MIDNIGHT_S + 60 * minutes


def crash(first, last, lost=0.55):
    """From one minute after midnight to another."""
    return Incident("middle", 4.1, at(first), at(last), lost)


def diversion(first, last):
    return Event(at(first), "detour", start_s=at(first), end_s=at(last), **DIVERSION)


def ticks(first, last, incidents=(), events=(), site=SITE, demand_vph=lambda _: DEMAND_VPH):
    inflow = {"in": demand_vph, "back": lambda _: 1500}
    conditions = Conditions("busy", 1, 0, 0, False, tuple(incidents), tuple(events), inflow)
    simulation = Simulation(site, at(first - 20), conditions, PUNCTUAL)
    return [simulation.step() for _ in range(last - first + 20)][20:]


def time_spent_veh_h(*arguments, **more):
    length_km = Simulation(SITE, 0).grid.length_km
    return sum(float(x.truth.density_vpkm @ length_km) for x in ticks(*arguments, **more)) / 60


class Feeder:
    """Gives the service its readings up to a minute."""

    def __init__(self, api, made):
        self._api, self._left = api, [encode_record(x) for y in made for x, _ in y.records]

    def until(self, minutes):
        due = [x for x in self._left if x["time"] <= minute(minutes)]
        self._left = [x for x in self._left if x["time"] > minute(minutes)]
        self._api.feed(due)
