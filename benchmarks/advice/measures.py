"""Carries out Kinewave's events in SUMO. They have `start_s` and `end_s` in SUMO's time."""

from meter import Meter
from roads import PERIOD_S

_LOOK_EVERY_S = 10  # Nobody passes a diversion's sign in less.


class Measures:
    """A controller for `simulate`. It switches on whole minutes."""

    def __init__(self, case, vehicles, events):
        self._measures = []
        for event in events:
            _check_place(case, event)
            start_s, end_s = (PERIOD_S * round(event[x] / PERIOD_S) for x in ("start_s", "end_s"))
            measure = _KINDS[event["kind"]](case.network, vehicles, event)
            self._measures.append((max(start_s, case.asked_s), end_s, measure))
        self._active = []

    def __call__(self, sumo, time_s):
        active = [x for start_s, end_s, x in self._measures if start_s <= time_s < end_s]
        for measure in self._active:
            if measure not in active:
                measure.switch_off(sumo)
        self._active = active
        if time_s % PERIOD_S == 0:
            for measure in active:
                measure.control(sumo, time_s)
        diversions = [x for x in active if isinstance(x, _Diversion)]
        for diversion in diversions:
            diversion.divert(sumo)
        return _LOOK_EVERY_S if diversions else PERIOD_S


def _check_place(case, event):
    """An event that no device can show must not be replayed as something else."""
    for device in case.devices:
        if (device.kind, device.link_id) == (event["kind"], event["link_id"]):
            length_km = case.network.links[device.link_id].length_m / 1000
            places = [
                (x.get("from_km") or 0, x.get("to_km") or length_km) for x in (vars(device), event)
            ]
            if places[0] == places[1] and (event.get("share") or 0) <= (device.max_share or 0):
                return
    raise ValueError(f"No device can do this: {event}")


class _Diversion:
    def __init__(self, network, vehicles, event):
        self._network, self._vehicles, self._share = network, vehicles, event["share"]
        self._link_id, self._via = event["link_id"], tuple(event["via_link_ids"])
        self._sign = network.edge(self._link_id, "sign").name
        self._rejoin = network.links[self._via[-1]].to_node
        self._seen = set()

    def control(self, sumo, time_s):
        pass

    def switch_off(self, sumo):
        pass

    def divert(self, sumo):
        reading = set(sumo.edge.getLastStepVehicleIDs(self._sign))
        for name in sorted(reading - self._seen):
            vehicle = self._vehicles[int(name)]
            onward = [x for x in vehicle.way if self._network.links[x].from_node == self._rejoin]
            if onward and vehicle.reluctance < self._share:
                rest = vehicle.way[vehicle.way.index(onward[0]) :]
                edges = self._network.route((self._link_id, *self._via, *rest))
                sumo.vehicle.setRoute(name, edges[edges.index(self._sign) :])
        self._seen = reading


class _Shoulder:
    def __init__(self, network, vehicles, event):
        self._lane = f"{network.edge(event['link_id'], 'body').name}_0"

    def control(self, sumo, time_s):
        sumo.lane.setAllowed(self._lane, ["all"])

    def switch_off(self, sumo):
        sumo.lane.setAllowed(self._lane, ["emergency"])


class _SpeedLimit:
    def __init__(self, network, vehicles, event):
        self._edges, self._limit_kmh = network.edges[event["link_id"]], event["speed_limit_kmh"]

    def control(self, sumo, time_s):
        for edge in self._edges:
            sumo.edge.setMaxSpeed(edge.name, min(self._limit_kmh, edge.link.speed_kmh) / 3.6)

    def switch_off(self, sumo):
        for edge in self._edges:
            sumo.edge.setMaxSpeed(edge.name, edge.link.speed_kmh / 3.6)


def _meter(network, vehicles, event):
    settings = (event.get(x) for x in ("link_id", "flow_vph", "min_flow_vph", "storage_veh"))
    return Meter(network, vehicles, *settings)


_KINDS = {
    "diversion": _Diversion,
    "ramp_metering": _meter,
    "shoulder_open": _Shoulder,
    "speed_limit": _SpeedLimit,
}
