"""The lines that need running servers."""

import sys
from collections.abc import Iterator
from pathlib import Path

from measure import Failed, Row, duration, figures_of, memory
from region import minutes_of, region

from kinewave.road.folder import save_site

_SCRIPTS = Path(__file__).resolve().parents[1]


def serve_memory(scratch: Path) -> Iterator[Row]:
    """The embedded service, fed step by step for 90 minutes. Linux only."""
    sys.path.append(str(_SCRIPTS.parent / "tests"))
    from support.processes import Served

    save_site(site := region(), scratch / "served")
    with Served(scratch / "served", clock="data", data=scratch / "data") as served:

        def peak_mb() -> float:
            status = Path(f"/proc/{served.process.pid}/status").read_text()
            return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

        served.wait_until(lambda: served.get("/healthz").is_success)
        for minute, records in enumerate(minutes_of(site, 90)):
            served.post("/v1/readings", records).raise_for_status()
            steps = "kinewave_step_duration_seconds_count"
            served.wait_until(lambda n=minute, x=steps: n < 5 or served.metric(x) >= n)
            if minute > 10:
                served.get(
                    "/v1/forecasts" if minute % 5 == 0 else "/v1/estimates"
                ).raise_for_status()
        yield memory("Peak memory of `kinewave serve`", peak_mb())
        links = [link.link_id for link in site.links if link.lanes == 3][3::20][:5]
        closures = ({"kind": "lane_closure", "link_id": x, "lanes": 1} for x in links)
        answer = served.post("/v1/scenarios", {"alternatives": [{"events": [x]} for x in closures]})
        if not answer.is_success:
            raise Failed(answer.text)
        yield memory("The same after a five-way what-if", peak_mb())


def http_rate(_: Path) -> Iterator[Row]:
    found = figures_of(sys.executable, _SCRIPTS / "http_rate.py", "--json")
    beside = f"FastAPI, ready-made bytes: {found['peer_rps']:,.0f} a second"
    for when, rate in (
        ("50 clients", found["ours_rps"]),
        ("while steps run", found["stepping_rps"]),
    ):
        work, share = f"`GET /v1/estimates`, {when}", rate / found["peer_rps"]
        yield Row(
            work, f"{rate:,.0f} a second", beside, f"{share:.2f} of its rate", "0.5", share >= 0.5
        )


def country(_: Path) -> Iterator[Row]:
    late, punctual = (
        figures_of(sys.executable, _SCRIPTS / "country_live.py", *x) for x in ((), ["--punctual"])
    )
    used_s, ratio = late["cpu_s"], late["cpu_s"] / punctual["cpu_s"]
    work = "A minute of 6,000 km with a late feed: processor time"
    beside = f"punctual: {duration(punctual['cpu_s'])}", f"{ratio:.2f} times the cost"
    yield Row(work, duration(used_s), *beside, "at most 60 s", used_s <= 60)
    ours_s = late["most_age_s"] - late["wait_s"]
    yield Row("From the end of its wait until a step is out, at most", duration(ours_s))


def kafka_latency(_: Path) -> Iterator[Row]:
    found = figures_of(sys.executable, _SCRIPTS / "kafka_latency.py", "--json")
    for what, key in (("median", "median_s"), ("99th percentile", "p99_s")):
        work = f"Last record on Kafka to estimate on the topic, {what} of {found['steps']} steps"
        yield Row(work, duration(found[key]))
