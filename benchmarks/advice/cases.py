"""Draws a small network, its traffic, its devices and an incident from a seed.

        ramp1        off  ramp2  (in either order)
in ------+-- approach --+-- main1 --+-- main2 --+-- main3 --+-- out
                   exit |                                   | entry
             town_in ---+------------- detour --------------+--- town_out
"""

from dataclasses import dataclass
from itertools import count

import numpy as np
from meter import MOST_FLOW_VPH
from roads import EXTRA_LANE_M, FEED_M, PERIOD_S, Link, Loop, Network
from vehicles import Blockage, draw_vehicles

from kinewave.road.network import Device

MAIN = ("in", "approach", "main1", "main2", "main3", "out")
BYPASSED, VIA = MAIN[2:5], ("exit", "detour", "entry")
FILLED_S = 600  # Readings count from then.
_NORMAL_S = 1800
# Rough capacities, which serve only to draw demand.
_LANE_VPH, _BESIDE_WRECK_VPH, _DETOUR_LANE_VPH = 1950, 1300, 1700
_LONGEST_QUEUE_VEH, _LONGEST_RECOVERY_H = 1200, 1.0


@dataclass(frozen=True)
class Case:
    seed: int
    network: Network
    loops: list[Loop]
    devices: list[Device]
    flows_vph: dict[tuple[str, ...], float]  # by way
    blockage: Blockage
    asked_s: int
    guessed_end_s: int
    demand_end_s: int

    def vehicles(self):
        periods = self.demand_end_s // PERIOD_S
        flows_vph = {way: [x] * periods for way, x in self.flows_vph.items()}
        return draw_vehicles(flows_vph, np.random.default_rng(self.seed))

    def describe(self):
        links, blockage = self.network.links, self.blockage
        extra_min = sum(map(self._minutes, VIA)) - sum(map(self._minutes, BYPASSED))
        shoulder = "".join(f"; shoulder on {x.link_id}" for x in links.values() if x.shoulder)
        return (
            f"{len(blockage.lanes)} of {links['in'].lanes} lanes on {blockage.link_id} for "
            f"{(blockage.end_s - blockage.start_s) / 60:.0f} min "
            f"(guess {(self.guessed_end_s - blockage.start_s) / 60:.0f}), "
            f"{_flow_vph(self.flows_vph, blockage.link_id):.0f} veh/h; detour {extra_min:+.0f} min "
            f"with {_flow_vph(self.flows_vph, 'detour'):.0f} veh/h on {links['detour'].lanes} "
            f"lane(s){shoulder}"
        )

    def _minutes(self, link_id):
        link = self.network.links[link_id]
        return 0.06 * link.length_m / link.speed_kmh


def draw_case(seed):
    """Every fourth has so little traffic that it fits past the wrecks."""
    tries = (_try_case(seed, np.random.default_rng([seed, x]), seed % 4 == 2) for x in count())
    return next(case for case in tries if case)


def _try_case(seed, random, light):
    """None if the queue would be too long to simulate, or the road full without it."""
    link_id = str(random.choice(["main1", "main2", "main3", "out"], p=[0.25, 0.25, 0.35, 0.15]))
    network = _draw_network(random, link_id)
    link = network.links[link_id]
    blocked = 1 if link.lanes == 2 else int(random.integers(1, 3))
    passing_vph, whole_vph = (link.lanes - blocked) * _BESIDE_WRECK_VPH, link.lanes * _LANE_VPH
    wanted_vph = passing_vph * (random.uniform(0.6, 0.9) if light else random.uniform(1.1, 2.0))
    flows_vph = _draw_flows(random, network, link_id, wanted_vph)
    lasts_s = 60 * int(random.integers(15, 61))
    queue_veh = max(wanted_vph - passing_vph, 0) * lasts_s / 3600
    busiest_vph = max(_flow_vph(flows_vph, x) for x in MAIN)
    if busiest_vph > 0.88 * whole_vph or queue_veh > _LONGEST_QUEUE_VEH:
        return None
    if (recovery_h := queue_veh / (whole_vph - wanted_vph)) > _LONGEST_RECOVERY_H:
        return None

    body = network.edge(link_id, "body")
    first = int(random.choice([0, link.lanes - blocked]))  # on the right or on the left
    start_s = FILLED_S + _NORMAL_S
    blockage = Blockage(
        link_id,
        position_m=int(random.integers(body.from_m + 250, body.to_m - 250)),
        lanes=tuple(range(first, first + blocked)),
        start_s=start_s,
        end_s=start_s + lasts_s,
    )
    return Case(
        seed,
        network,
        _draw_loops(random, network),
        _draw_devices(random, network),
        flows_vph,
        blockage,
        asked_s=start_s + 60 * int(random.integers(5, 9)),
        guessed_end_s=start_s + 60 * round(lasts_s / 60 * random.uniform(0.7, 1.3)),
        # Traffic keeps coming until well after the queue has gone.
        demand_end_s=blockage.end_s + 60 * round(20 + 55 * recovery_h),
    )


def _draw_network(random, blocked_id):
    lanes, speed_kmh = int(random.choice([2, 3, 3, 4])), int(random.choice([100, 110, 120]))
    shoulder_id = random.choice([blocked_id, random.choice(BYPASSED), ""], p=[0.25, 0.15, 0.6])
    lengths_m = [1500, 2000, *(100 * random.integers(12, 23, 3)).tolist(), 1600]
    nodes = ["start", "a", "fork", "b", "c", "rejoin", "end"]
    links = [
        Link(
            name,
            *nodes[i : i + 2],
            lengths_m[i],
            lanes,
            speed_kmh,
            shoulder=bool(name == shoulder_id),
            signed=name == "approach",
        )
        for i, name in enumerate(MAIN)
    ]
    off_node, on_node = random.permutation(["b", "c"]).tolist()
    town = int(random.choice([1, 2])), int(random.choice([50, 60, 70, 80]))
    longer = random.uniform(2.2, 3.2) if random.random() < 0.25 else random.uniform(1.0, 1.6)
    detour_m = int(round(longer * sum(lengths_m[2:5]), -2))
    return Network(
        [
            *links,
            Link("ramp1", "street1", "a", 500, 1, 70, is_ramp=True, metered=True),
            Link("ramp2", "street2", on_node, 500, 1, 70, is_ramp=True, metered=True),
            Link("off", off_node, "street3", 500, 1, 70, is_ramp=True),
            Link("exit", "fork", "town_a", 500, 1, 70, is_ramp=True),
            Link("entry", "town_b", "rejoin", 500, 1, 70, is_ramp=True),
            Link("town_in", "town_start", "town_a", 800, *town),
            Link("detour", "town_a", "town_b", detour_m, *town),
            Link("town_out", "town_b", "town_end", 500, *town),
        ]
    )


def _draw_flows(random, network, link_id, wanted_vph):
    """By way, such that `wanted_vph` pass that link."""
    entering = {"in": 1.0} | {
        x: random.uniform(0.2, 0.45) / network.links["in"].lanes for x in ("ramp1", "ramp2")
    }
    leaving = {"exit": random.uniform(0.02, 0.06), "off": random.uniform(0.05, 0.15)}
    flows_vph = {}

    def follow(way, flow):
        onward = [x.link_id for x in network.after(network.links[way[-1]]) if x.link_id != "entry"]
        if not onward:
            flows_vph[way] = flow
        for x in onward:
            follow((*way, x), flow * leaving.get(x, 1 - sum(leaving.get(y, 0) for y in onward)))

    for source, flow in entering.items():
        follow((source,), flow)
    joining = ("town_in", "detour", "entry", "out")
    flows_vph[joining] = random.uniform(0.02, 0.05)
    scale = wanted_vph / _flow_vph(flows_vph, link_id)
    flows_vph = {way: scale * flow for way, flow in flows_vph.items()}
    load = random.uniform(0.75, 0.9) if random.random() < 0.25 else random.uniform(0.2, 0.55)
    own_vph = load * network.links["detour"].lanes * _DETOUR_LANE_VPH
    own_vph = max(own_vph - _flow_vph(flows_vph, "detour"), 100)
    return flows_vph | {("town_in", "detour", "town_out"): own_vph}


def _flow_vph(flows_vph, link_id):
    return sum(flow for way, flow in flows_vph.items() if link_id in way)


def _draw_loops(random, network):
    spacing_m, loops = random.uniform(500, 1000), []
    # Not beside an extra lane, whose vehicles a loop in the through lanes would miss.
    margin_m = max(EXTRA_LANE_M, FEED_M) + 50
    for link in network.links.values():
        places_m = [400]  # on a ramp, that is past its meter
        if link.length_m > 1000:
            gaps = max(round((link.length_m - 2 * margin_m) / spacing_m), 1)
            places_m = (
                np.linspace(margin_m, link.length_m - margin_m, gaps + 1).astype(int).tolist()
            )
        loops += [Loop(f"{link.link_id}-{x}", link.link_id, x) for x in places_m]
    return loops


def _draw_devices(random, network):
    max_share = float(random.choice([0.2, 0.3, 0.4, 0.5]))
    devices = [Device("diversion", "diversion", "approach", max_share=max_share, via_link_ids=VIA)]
    for link in network.links.values():
        if link.metered:
            rates = {"min_flow_vph": 240, "max_flow_vph": MOST_FLOW_VPH}
            storage_veh = int(random.integers(25, 46))
            devices.append(
                Device(
                    f"meter-{link.link_id}",
                    "ramp_metering",
                    link.link_id,
                    **rates,
                    storage_veh=storage_veh,
                )
            )
        if link.shoulder:
            body = network.edge(link.link_id, "body")
            stretch = {"from_km": body.from_m / 1000, "to_km": body.to_m / 1000}
            devices.append(Device("shoulder", "shoulder_open", link.link_id, **stretch, lanes=1))
    if random.random() < 0.5:
        devices += [
            Device(f"sign-{x}", "speed_limit", x, speed_limits_kmh=(60, 80))
            for x in ("approach", "main1")
        ]
    return devices
