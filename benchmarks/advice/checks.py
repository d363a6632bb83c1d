"""Fixed measures whose effect is roughly known, to show that the replay can be believed."""

import numpy as np
from cases import VIA
from runs import run_case, saving_veh_h


def check(case, cache):
    """Savings in veh·h. Every measure lasts from the moment of asking until the true clearing."""
    times = {"start_s": case.asked_s, "end_s": case.blockage.end_s}
    divert = {"kind": "diversion", "link_id": "approach", "via_link_ids": VIA}
    meter = {"kind": "ramp_metering", "link_id": "ramp2", "flow_vph": 240}
    measures = {
        # A handful of vehicles: what this "saves" is the noise of a comparison.
        "next to nothing": divert | {"share": 0.01, "end_s": case.asked_s + 600},
        "divert 20%": divert | {"share": 0.2},
        "ramp2 at 240 veh/h": meter,
        "ramp2 by feedback": meter | {"flow_vph": 1200, "min_flow_vph": 240, "storage_veh": 30},
    }
    for device in case.devices:
        place = {x: getattr(device, x) for x in ("kind", "link_id", "from_km", "to_km")}
        if device.kind == "shoulder_open":
            measures["shoulder"] = place
        if device.kind == "speed_limit" and device.link_id == "approach":
            measures["60 km/h"] = place | {"speed_limit_kmh": 60}
    events = {name: [times | event] for name, event in measures.items()}
    runs = [run_case(case, cache, x) for x in [[], *events.values()]]
    nothing, diverted = runs[0], run_case(case, cache, events["divert 20%"])

    def passed_veh(run):  # the first loop past the fork, on the main road
        loop = next(x for x in case.loops if x.link_id == "main1")
        return sum(x.flow_vph for x in run.readings[loop.detector_id]) / 60

    return {name: saving_veh_h(case, cache, x) for name, x in events.items()} | {
        "vehicles diverted at 20%": passed_veh(nothing) - passed_veh(diverted),
        "longest standstill, min": np.max([x.standing_s for x in runs]) / 60,
    }
