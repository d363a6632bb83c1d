"""The site's devices as the API describes them."""

from dataclasses import asdict, dataclass

from kinewave.api.road import Road
from kinewave.road.network import DeviceKind


@dataclass(slots=True)
class Device:
    """The fields are the columns of devices.csv. Those of another kind are null or empty.
    The `place` of a diversion is where its detour leaves."""

    device_id: str
    kind: DeviceKind
    name: str
    place: str
    link_id: str
    from_km: float | None
    to_km: float | None
    min_flow_vph: float | None
    max_flow_vph: float | None
    storage_veh: float | None
    lanes: int | None
    speed_limits_kmh: list[float]
    max_share: float | None
    via_link_ids: list[str]
    to_link_id: str | None
    extra_min: float | None
    capacity_vph: float | None


@dataclass(slots=True)
class Devices:
    devices: list[Device]


def describe_devices(road: Road) -> Devices:
    return Devices([Device(place=road.named.of_device(x), **asdict(x)) for x in road.site.devices])
