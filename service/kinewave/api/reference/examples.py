"""A request for each route. The page needs no key, so capitals stand for the site's own names."""

import json
import re
from typing import Any

_TIME = "2026-03-03T00:05:00"
_CLOSURE = {"kind": "lane_closure", "link_id": "LINK_ID", "lanes": 1}
# By the route's name. A route that is not listed is shown without a query or a body.
_QUERIES = {
    "get_estimates": "route_id=ROUTE_ID",
    "get_forecasts": "link_id=LINK_ID&format=columns",
    "get_history": f"from={_TIME}&every_s=300&limit=12",
    "get_detectors": "status=silent",
    "get_alerts": "kind=incident",
    "get_typical_day": "link_id=LINK_ID&position_km=2",
    "get_delay_comparison": "from=2026-03-02&before_from=2026-02-01&before_to=2026-02-28",
    "get_place": "place=PLACE",
    "get_trip": "from_link_id=LINK_ID&from_km=1&to_link_id=LINK_ID&to_km=3",
    "get_events": "kind=lane_closure",
}
_BODIES: dict[str, Any] = {
    "post_readings": [
        {"time": _TIME, "detector_id": "DETECTOR_ID", "flow_vph": 3400, "speed_kmh": 96}
    ],
    "post_events": _CLOSURE,
    "put_event": _CLOSURE,
    "add_alert_note": {"note": "Police on the way"},
    "confirm_alert": {"lanes": 1, "end": "2026-03-03T00:45:00"},
    "put_plan": {"events": [_CLOSURE | {"lasts_s": 1800}]},
    "post_scenarios": {"alternatives": [{"name": "one lane", "events": [_CLOSURE]}]},
    "post_advice": {"events": [_CLOSURE | {"end": "2026-03-03T00:45:00"}]},
    "post_work_windows": {
        "events": [_CLOSURE],
        "duration_min": 360,
        "earliest": "2026-03-10T18:00:00",
        "latest": "2026-03-11T08:00:00",
    },
}


def example(method: str, path: str, name: str, needs_key: bool) -> str:
    address = "$KINEWAVE" + re.sub(r"\{(\w+)\}", lambda found: found[1].upper(), path)
    words = ["curl", *(["-N"] if name == "get_stream" else [])]
    words += [f"-X {method}"] if method != "GET" else []
    words.append(f'"{address}?{_QUERIES[name]}"' if name in _QUERIES else f'"{address}"')
    words += ['-H "Authorization: Bearer KEY"'] if needs_key else []
    if name in _BODIES:
        words.append(f"-H 'Content-Type: application/json' \\\n  -d '{json.dumps(_BODIES[name])}'")
    return " ".join(words)
