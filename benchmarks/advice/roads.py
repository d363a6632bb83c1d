"""A small network of links, and its translation into SUMO's edges, signals and loops."""

import subprocess
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from lxml import etree

from kinewave.tables.xml import iter_elements
from kinewave_replay.sumo.run import sumo_programs

PERIOD_S = 60  # of the loops and of the meters
EXTRA_LANE_M = 250  # to speed up after an entry, and to slow down before an exit
PAST_METER_M = 150
FEED_M = 200  # Vehicles enter anywhere on it, or entering would be the narrowest place.
# Drivers read a diversion's sign well before the fork, or they would stop there to change lanes.
SIGN_M, PAST_SIGN_M = 400, 600
METER_LOOP_M = 150  # past the ramp's nose, where SUMO's merges break down


@dataclass(frozen=True)
class Link:
    link_id: str
    from_node: str
    to_node: str
    length_m: int
    lanes: int
    speed_kmh: int
    is_ramp: bool = False  # it joins and leaves other links by an extra lane on their right
    metered: bool = False
    shoulder: bool = False  # beside its edge "body"
    signed: bool = False  # a diversion starts at its end


class Edge(NamedTuple):
    link: Link
    part: str
    from_m: int
    to_m: int
    extra_lanes: int  # SUMO numbers an extra lane 0

    @property
    def name(self):
        return f"{self.link.link_id}.{self.part}"

    @property
    def through_lanes(self):
        return range(self.extra_lanes, self.extra_lanes + self.link.lanes)


class Loop(NamedTuple):
    detector_id: str
    link_id: str
    position_m: int


class Network:
    def __init__(self, links):
        self.links = {link.link_id: link for link in links}
        self.edges = {link.link_id: self._cut(link) for link in links}

    def _cut(self, link):
        ramps = [] if link.is_ramp else [x for x in self.links.values() if x.is_ramp]
        head = [("merge", EXTRA_LANE_M, 1)] * any(x.to_node == link.from_node for x in ramps)
        is_source = all(x.to_node != link.from_node for x in self.links.values())
        head += [("feed", FEED_M, 0)] * (is_source and not link.is_ramp)
        tail = [("sign", SIGN_M, 0), ("signed", PAST_SIGN_M, 0)] * link.signed
        tail += [("diverge", EXTRA_LANE_M, 1)] * any(x.from_node == link.to_node for x in ramps)
        tail += [("released", PAST_METER_M, 0)] * link.metered
        body_m = link.length_m - sum(length_m for _, length_m, _ in head + tail)
        edges, from_m = [], 0
        for part, length_m, extra_lanes in [*head, ("body", body_m, int(link.shoulder)), *tail]:
            edges.append(Edge(link, part, from_m, from_m + length_m, extra_lanes))
            from_m += length_m
        return edges

    def edge(self, link_id, part):
        return next(x for x in self.edges[link_id] if x.part == part)

    def route(self, link_ids):
        return [edge.name for link_id in link_ids for edge in self.edges[link_id]]

    def after(self, link):
        return [x for x in self.links.values() if x.from_node == link.to_node]

    def lanes_at(self, link_id, position_m):
        """SUMO's through lanes from right to left, and the metres along them."""
        edge = next(x for x in self.edges[link_id] if position_m < x.to_m)
        return [f"{edge.name}_{lane}" for lane in edge.through_lanes], position_m - edge.from_m

    def meter_loop(self, ramp_id):
        (joined,) = self.after(self.links[ramp_id])
        return Loop(f"{ramp_id}.meter", joined.link_id, METER_LOOP_M)

    def lane_loops(self, loop):
        return [f"{loop.detector_id}_{lane}" for lane in range(self.links[loop.link_id].lanes)]


def write_network(network, loops, folder):
    """Writes net.xml and loops.add.xml."""
    nodes, edges, joins = (etree.Element(x) for x in ("nodes", "edges", "connections"))
    places = _draw(network)
    for name, (x_m, y_m) in places.items():
        add(nodes, "node", id=name, x=x_m, y=y_m, type="priority")
    for link in network.links.values():
        parts = network.edges[link.link_id]
        ends_m = np.array([places[link.from_node], places[link.to_node]])
        for edge in parts[1:]:
            x_m, y_m = ends_m[0] + (ends_m[1] - ends_m[0]) * edge.from_m / link.length_m
            kind = "traffic_light" if edge.part == "released" else "priority"
            add(nodes, "node", id=edge.name, x=x_m, y=y_m, type=kind)
        ends = [link.from_node, *(x.name for x in parts[1:]), link.to_node]
        for edge, (start, end) in zip(parts, pairwise(ends), strict=True):
            _add_edge(edges, edge, start, end)
        onward = [(parts[-1], network.edges[x.link_id][0]) for x in network.after(link)]
        for before, after in [*pairwise(parts), *onward]:
            # No two lanes lead into one, so nobody has to give way where the drawing crosses.
            way = {"from": before.name, "to": after.name, "pass": "true"}
            for from_lane, to_lane in _joined_lanes(before, after):
                add(joins, "connection", **way, fromLane=from_lane, toLane=to_lane)
    for root in (nodes, edges, joins):
        etree.ElementTree(root).write(folder / f"{root.tag}.xml")
    options = "-n nodes.xml -e edges.xml -x connections.xml -o net.xml --no-internal-links"
    command = [
        sumo_programs() / "netconvert",
        *options.split(),
        "--no-turnarounds",
        "-W",
        "-X",
        "never",
    ]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    if any(x.get("state") == "m" for x in iter_elements(folder / "net.xml", "connection")):
        raise RuntimeError("Two lanes cross in the drawing, so one would have to give way.")
    _write_loops(network, loops, folder)


def _draw(network):
    """Every link heads east, and all else lies right of the first link's road. Only the sides
    matter, since lengths are stated."""
    links = list(network.links.values())
    road, link = {links[0].from_node}, links[0]
    while link:
        road.add(link.to_node)
        link = next((x for x in network.after(link) if not x.is_ramp), None)
    x_m = {node: 0 for link in links for node in (link.from_node, link.to_node)}
    for link in links * len(links):
        x_m[link.to_node] = max(x_m[link.to_node], x_m[link.from_node] + link.length_m)
    for link in links:
        if x_m[link.from_node] == 0:
            x_m[link.from_node] = x_m[link.to_node] - link.length_m
    return {node: (x, 0 if node in road else -100) for node, x in x_m.items()}


def _add_edge(edges, edge, start, end):
    link = edge.link
    element = add(
        edges,
        "edge",
        id=edge.name,
        **{"from": start},
        to=end,
        numLanes=link.lanes + edge.extra_lanes,
        speed=link.speed_kmh / 3.6,
        length=edge.to_m - edge.from_m,
    )
    if edge.part == "merge":  # A solid line, or through traffic overtakes on the extra lane.
        add(element, "lane", index=1, changeRight="emergency")


def _joined_lanes(before, after):
    if before.link.is_ramp != after.link.is_ramp:
        return [(0, 0)]
    return zip(before.through_lanes, after.through_lanes, strict=True)


def _write_loops(network, loops, folder):
    root = etree.Element("additional")
    meters = [network.meter_loop(x.link_id) for x in network.links.values() if x.metered]
    for loop in [*loops, *meters]:
        lanes, along_m = network.lanes_at(loop.link_id, loop.position_m)
        for name, lane in zip(network.lane_loops(loop), lanes, strict=True):
            add(
                root,
                "inductionLoop",
                id=name,
                lane=lane,
                pos=along_m,
                period=PERIOD_S,
                file="loops.xml",
            )
    etree.ElementTree(root).write(folder / "loops.add.xml")


def add(parent, tag, **attributes):
    return etree.SubElement(parent, tag, {name: str(x) for name, x in attributes.items()})
