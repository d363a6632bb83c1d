"""Synthetic traffic as files, with the replay to files that a live service must agree with."""

import json
from pathlib import Path

import pyarrow.parquet as pq

from kinewave.feeds.decode import encode_record
from kinewave.road.folder import load_site, save_site
from kinewave.road.regions import MOST_OWNED_CELLS
from kinewave.tables.times import format_time
from kinewave_replay.player.to_files import replay_records
from kinewave_replay.synthetic.simulation import simulate_records
from support.streaming import START_S


def write_records(path, records):
    with path.open("w") as file:
        for record, received_s in records:
            received = {} if received_s is None else {"received": format_time(received_s)}
            print(json.dumps(encode_record(record) | received), file=file)
    return path


def rows_by(path, column):
    """A Parquet file's rows as JSON would give them, grouped by one of their times."""
    groups = {}
    for row in pq.read_table(path).to_pylist():
        for name in ("time", "issued", "departure"):
            if name in row:
                row[name] = format_time(row[name].timestamp())
        groups.setdefault(row.pop(column), []).append(row)
    return groups


def newest_by_key(messages):
    """What a subscriber keeps."""
    kept = {}
    for key, message in messages:
        if key in kept and kept[key]["revision"] == message["revision"]:
            assert kept[key] == message, f"{key} has one revision with two contents"
        if key not in kept or message["revision"] > kept[key]["revision"]:
            kept[key] = message
    return list(kept.values())


def newest_revisions(messages, time_field):
    """For each time, its messages in the order of regions and parts."""
    by_time = {}
    for message in sorted(newest_by_key(messages), key=lambda x: (x["region"], x["part"])):
        by_time.setdefault(message[time_field], []).append(message)
    return by_time


def horizon_rows(forecast):
    return [{"time": x["time"]} | row for x in forecast["horizons"] for row in x["segments"]]


def _unordered(rows):
    return sorted(sorted(row.items()) for row in rows)


def _by_place(row):
    return row["link_id"], row["from_km"]


class Run:
    """The files of a replay, which a live service must agree with."""

    def __init__(self, folder):
        self.run, self.estimates = folder, rows_by(folder / "estimates.parquet", "time")

    def check_served(self, served):
        last = max(self.estimates)

        def has_the_last_step():
            newest = served.get("/v1/estimates").json()
            return (newest.get("time"), newest.get("segments")) == (last, self.estimates[last])

        served.wait_until(has_the_last_step, f"the numbers of {last}", timeout_s=400)
        for time, rows in self.estimates.items():
            assert served.get("/v1/estimates", time=time).json()["segments"] == rows, time

    def check_published(self, messages):
        published = {
            time: sorted((row for part in parts for row in part["segments"]), key=_by_place)
            for time, parts in newest_revisions(messages, "time").items()
        }
        assert published == {x: sorted(rows, key=_by_place) for x, rows in self.estimates.items()}
        final = {(key, x["revision"]) for key, x in messages if x["final"]}
        assert len(final) == len(dict(final))
        assert all(x["revision"] <= dict(final).get(key, x["revision"]) for key, x in messages)

    def check_forecasts(self, estimates, forecasts):
        """The messages of the two topics against the files of forecasts and of travel times."""
        now, ahead = newest_revisions(estimates, "time"), newest_revisions(forecasts, "issued")
        rows = rows_by(self.run / "forecasts.parquet", "issued")
        assert ahead.keys() == rows.keys()
        for issued, parts in ahead.items():
            published = [row for part in parts for row in horizon_rows(part)]
            assert _unordered(published) == _unordered(rows[issued]), issued
        for issued, trips in rows_by(self.run / "travel_times.parquet", "issued").items():
            parts = now[issued] + ahead.get(issued, [])
            published = [trip for part in parts for trip in part["travel_times"]]
            assert _unordered(published) == _unordered(trips), issued


class Recording(Run):
    """Noisy, late and missing data, and the run of the same records had they all been on time."""

    def __init__(self, folder: Path, site, steps, region_segments=MOST_OWNED_CELLS):
        self.site, run = folder / "site", folder / "run"
        save_site(site, self.site)
        self.arrivals = [
            (record, received_s)
            for record, received_s in simulate_records(site, START_S, steps)
            if received_s - record.time_s < 840
        ]
        self.file = write_records(folder / "records.jsonl", self.arrivals)
        on_time = [(record, None) for record, _ in self.arrivals]
        self.punctual_file = write_records(folder / "punctual.jsonl", on_time)
        self.records = [encode_record(record) for record, _ in self.arrivals]
        self.distinct = len({record for record, _ in self.arrivals})
        replay_records(load_site(self.site), on_time, run, region_segments=region_segments)
        super().__init__(run)

    def pieces(self, count):
        size = len(self.records)
        return [self.records[size * n // count : size * (n + 1) // count] for n in range(count)]

    def check_served(self, served):
        served.wait_until(
            lambda: served.metric("kinewave_records_accepted_total") >= self.distinct, "all records"
        )
        super().check_served(served)
        assert served.metric("kinewave_records_accepted_total") == self.distinct
        assert served.metric("kinewave_records_rejected_total") == 0
