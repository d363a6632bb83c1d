"""A ramp's signal that lets one vehicle go at each green, at a fixed rate or by ALINEA."""

import numpy as np
from roads import PERIOD_S
from simulation import traci

GAIN_VPH_PER_PCT = 70
SET_POINT_PCT = 18  # about where these drivers' merges carry most
_GREEN_S = 2
MOST_FLOW_VPH = 3600 // (_GREEN_S + 1)


class Meter:
    """Without `min_flow_vph` the rate is fixed. Call `control` at the start of each period."""

    def __init__(
        self,
        network,
        vehicles,
        ramp_id,
        flow_vph,
        min_flow_vph=None,
        storage_veh=None,
        set_point_pct=SET_POINT_PCT,
    ):
        self._signal = f"{ramp_id}.released"
        self._before = network.edge(ramp_id, "body")
        self._loops = network.lane_loops(network.meter_loop(ramp_id))
        self._wished_s = np.array([x.wished_s for x in vehicles if x.way[0] == ramp_id])
        self._most_vph = flow_vph
        self._least_vph = flow_vph if min_flow_vph is None else min_flow_vph
        self._storage_veh, self._set_point_pct = storage_veh, set_point_pct
        self._alinea_vph, self._owed_veh = flow_vph, 0.0
        self.queues_veh = []

    def control(self, sumo, time_s):
        occupancy_pct = np.mean(
            [sumo.inductionloop.getLastIntervalOccupancy(x) for x in self._loops]
        )
        change_vph = GAIN_VPH_PER_PCT * (self._set_point_pct - occupancy_pct)
        rate_vph = self._alinea_vph = self._bounded(self._alinea_vph + change_vph)
        self.queues_veh.append(queue_veh := self._queue_veh(sumo, time_s))
        if self._storage_veh is not None:
            override_veh = self._arrivals_veh(time_s, PERIOD_S) + queue_veh - self._storage_veh
            rate_vph = self._bounded(max(rate_vph, override_veh * 3600 / PERIOD_S))
        self._show(sumo, rate_vph)

    def switch_off(self, sumo):
        sumo.trafficlight.setRedYellowGreenState(self._signal, "G")

    def _bounded(self, rate_vph):
        return min(max(rate_vph, self._least_vph), self._most_vph)

    def _arrivals_veh(self, time_s, period_s):
        return int(((self._wished_s >= time_s - period_s) & (self._wished_s < time_s)).sum())

    def _queue_veh(self, sumo, time_s):
        """Those that would have passed the signal by now, also if they found no room to enter."""
        edge = self._before
        present = sumo.edge.getLastStepVehicleNumber(edge.name)
        outside = len(sumo.edge.getPendingVehicles(edge.name))
        driving = self._arrivals_veh(time_s, 3.6 * edge.to_m / edge.link.speed_kmh)
        return max(present + outside - driving, 0)

    def _show(self, sumo, rate_vph):
        greens, self._owed_veh = divmod(self._owed_veh + rate_vph * PERIOD_S / 3600, 1)
        if rate_vph > MOST_FLOW_VPH:  # No red fits between the greens.
            return self.switch_off(sumo)
        phase = traci.trafficlight.Phase
        phases = []
        for cycle_s in np.diff(np.linspace(0, PERIOD_S, int(greens) + 1).round()):
            phases += [phase(_GREEN_S, "G"), phase(cycle_s - _GREEN_S, "r")]
        logic = traci.trafficlight.Logic("meter", 0, 0, phases or [phase(PERIOD_S, "r")])
        sumo.trafficlight.setProgramLogic(self._signal, logic)
        sumo.trafficlight.setProgram(self._signal, "meter")
        return sumo.trafficlight.setPhase(self._signal, 0)
