"""Devices that a network could have. They are advised only once a user has listed them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from kinewave.road.alternatives import find_alternatives
from kinewave.road.device_table import MOST_ID_CHARS, format_devices
from kinewave.road.entries import Entries
from kinewave.road.grid import Grid
from kinewave.road.network import Device, Site
from kinewave.road.places import Places

PROPOSED = "proposed-devices.csv"
_GUESSED_SHARE = 0.3


class Proposal(NamedTuple):
    device: Device
    note: str


def propose_devices(site: Site) -> list[Proposal]:
    """The detours and meters that the site does not list yet, under ids that it does not use."""
    grid, places = Grid(site), Places(site)
    taken, found = {x.device_id for x in site.devices}, []
    for device, note in (*_detours(grid, places), *_meters(grid, places)):
        stem = device_id = device.device_id[: MOST_ID_CHARS - 6].strip()
        number = 1
        while device_id in taken:
            device_id = f"{stem}-{(number := number + 1)}"
        taken.add(device_id)
        found.append(Proposal(replace(device, device_id=device_id), note))
    return found


def format_proposals(proposals: Sequence[Proposal]) -> str:
    """As rows of devices.csv."""
    notes = {x.device.device_id: x.note for x in proposals}
    return format_devices([x.device for x in proposals], notes)


def _detours(grid: Grid, places: Places) -> Iterator[Proposal]:
    links = grid.site.links
    listed = {
        (x.link_id, x.via_link_ids[0], x.via_link_ids[-1])
        for x in grid.site.devices
        if x.via_link_ids
    }

    def roads(way: Sequence[int]) -> str:
        main = (links[x].link_id for x in way if not links[x].is_ramp)
        return " and ".join(dict.fromkeys(places.signing[x].road for x in main)) or "ramps"

    for found in find_alternatives(grid):
        fork, via_link_ids = links[found.fork], tuple(links[x].link_id for x in found.detour)
        if (fork.link_id, via_link_ids[0], via_link_ids[-1]) in listed:
            continue
        device = Device(
            f"detour-{fork.link_id}",
            "diversion",
            fork.link_id,
            places.junction_near(fork.link_id, fork.end_km),
            max_share=_GUESSED_SHARE,
            via_link_ids=via_link_ids,
        )
        bypassed_km, lost_min = sum(links[x].length_km for x in found.bypassed), 60 * found.lost_h
        yield Proposal(
            device,
            f"From {places.at(fork.link_id, fork.end_km)}, by {roads(found.detour)}. It bypasses "
            f"{bypassed_km:.1f} km of {roads(found.bypassed)}, and takes {abs(lost_min):.1f} min "
            f"{'more' if lost_min >= 0 else 'less'}. max_share is a guess",
        )


def _meters(grid: Grid, places: Places) -> Iterator[Proposal]:
    entries = Entries(grid)
    listed = {x.link_id for x in grid.site.devices if x.kind == "ramp_metering"}
    for ramp in entries.from_streets():
        if listed.isdisjoint(x.link_id for x in (ramp, *entries.only_feeding(ramp))):
            name = places.junction_near(ramp.link_id, ramp.end_km)
            device = Device(f"meter-{ramp.link_id}", "ramp_metering", ramp.link_id, name)
            yield Proposal(device, places.at(ramp.link_id, ramp.end_km))
