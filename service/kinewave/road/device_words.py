"""A site's devices and proposals in words."""

from collections import Counter
from collections.abc import Iterator, Sequence

from kinewave.road.network import Device, Site
from kinewave.road.places import Places
from kinewave.road.proposals import Proposal
from kinewave.tables.values import counted

_NOUNS = {
    "diversion": "diversion",
    "ramp_metering": "ramp meter",
    "shoulder_open": "shoulder lane",
    "speed_limit": "speed sign",
}
_MOST_LISTED, _MOST_PROPOSED = 40, 5


def list_devices(site: Site) -> Iterator[str]:
    if not site.devices:
        yield "No devices: advice needs devices.csv to list what the centre can switch"
        return
    yield f"Devices: {_count(site.devices)}"
    places = Places(site)
    for x in site.devices[:_MOST_LISTED]:
        yield f"  {x.device_id}: {_abilities(x)}. {places.of_device(x)}"
    if more := site.devices[_MOST_LISTED:]:
        yield f"  and {len(more):,} more"


def list_proposals(proposals: Sequence[Proposal]) -> Iterator[str]:
    yield f"Proposed, and not in devices.csv: {_count([x.device for x in proposals])}"
    for device, note in proposals[:_MOST_PROPOSED]:
        yield f"  {device.device_id}: {note}"
    if more := proposals[_MOST_PROPOSED:]:
        yield f"  and {len(more):,} more"


def how_to_add_a_detour(site: Site) -> str:
    link = max(site.links, key=lambda x: (not x.is_ramp, x.length_km))
    from_km, to_km = (link.start_km + x * link.length_km for x in (0.25, 0.75))
    return (
        "The map holds no detour. Add one that is not on the map to devices.csv, such as: "
        f"device_id town, kind diversion, link_id {link.link_id}, from_km {from_km:.2f}, "
        f"to_km {to_km:.2f}, max_share 0.3, extra_min 8"
    )


def _count(devices: Sequence[Device]) -> str:
    counts = Counter[str](x.kind for x in devices)
    return ", ".join(counted(counts[kind], noun) for kind, noun in _NOUNS.items() if counts[kind])


def _abilities(x: Device) -> str:
    if x.kind == "ramp_metering":
        rates = f"{x.min_flow_vph:,.0f} to {x.max_flow_vph:,.0f} veh/h"
        return f"meters {rates}, with room for {x.storage_veh:,.0f} vehicles"
    if x.kind == "shoulder_open":
        return f"opens {counted(x.lanes or 1, 'lane')}"
    if x.kind == "speed_limit":
        return f"shows {' or '.join(f'{kmh:g}' for kmh in x.speed_limits_kmh)} km/h"
    if x.via_link_ids:
        return f"diverts up to {x.max_share:.0%} over {counted(len(x.via_link_ids), 'link')}"
    return f"diverts up to {x.max_share:.0%} off the map, for {x.extra_min:g} min more"
