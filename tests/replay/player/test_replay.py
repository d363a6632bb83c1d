"""Replay to files: each row is what would have been published then."""

import random

import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from kinewave.cli import build_app
from kinewave.errors import InputError
from kinewave.feeds.records import Event, LoopReading, TravelTime
from kinewave.road.folder import save_site
from kinewave.tables.times import format_time
from kinewave_replay.player import order, playing, to_files
from kinewave_replay.player.run_files import FILE_NAMES
from kinewave_replay.synthetic.networks import build_road
from kinewave_replay.synthetic.sensors import Sensing
from kinewave_replay.synthetic.simulation import simulate_records
from support.recorded import rows_by, write_records
from support.scheduling import Rig
from support.streaming import START, START_S, Digest, corridor, in_order, readings

SITE = corridor()
WEEK_MINUTES = 7 * 24 * 60


@pytest.fixture
def replay(tmp_path, monkeypatch):
    """Runs arrivals with the stand-in estimator, and gives the speeds by step."""
    monkeypatch.setattr(playing, "Estimator", Digest)

    def run(arrivals, **options):
        run.summary = to_files.replay_records(SITE, arrivals, tmp_path, threads=1, **options)
        speeds = {}
        for row in pq.read_table(tmp_path / "estimates.parquet").to_pylist():
            speeds.setdefault(int(row["time"].timestamp()) // 60, []).append(row["speed_kmh"])
        return speeds

    return run


def on_time(records):
    return [(record, None) for record in records]


def test_rows_may_come_in_any_order_and_are_sorted_on_disk(replay, monkeypatch):
    monkeypatch.setattr(order, "RUN_RECORDS", 17)
    records = readings(range(60))
    shuffled = random.Random(0).sample(records * 2, 2 * len(records))
    assert replay(on_time(shuffled)) == in_order(SITE, records, range(START, START + 60))


@pytest.mark.parametrize("wait_s", [None, 0, 45])
def test_a_row_is_what_the_live_service_shows_when_the_wait_is_over(replay, tmp_path, wait_s):
    delays = random.Random(0)
    arrivals = [(x, x.time_s + delays.choice([0.5, 20, 70, 70, 899])) for x in readings(range(40))]
    arrivals += [
        (Event(START_S + x, f"e{x}", "road_closure", "main", START_S + 600.0), None)
        for x in (620.0, 1000.0)
    ]
    arrivals = [(x, received_s or x.time_s) for x, received_s in arrivals]
    speeds, live = replay(arrivals, wait_s=wait_s), Rig(wait_s=wait_s)
    live.play(arrivals)
    assert list(speeds) == list(range(min(speeds), min(speeds) + len(speeds)))
    assert min(speeds) <= START + 1
    steps = range(min(speeds), START + 45)
    assert [speeds[x] for x in steps] == [live.shown[x] for x in steps]
    forecasts = rows_by(tmp_path / "forecasts.parquet", "issued")
    assert list(forecasts) == [format_time(60 * step) for step in speeds if step % 5 == 0]
    for step, issued in (x for x in live.shown_forecasts.items() if x[0] in steps):
        assert [x["speed_kmh"] for x in forecasts[format_time(60 * step)][: len(issued)]] == issued


def test_with_no_wait_a_row_uses_nothing_that_was_received_after_its_time(replay):
    arrivals = [(x, x.time_s + 30 * (x.detector_id == "b")) for x in readings(range(20))]
    speeds = replay(arrivals, wait_s=0)
    known = replay([x for x in arrivals if x[1] <= START_S + 600], wait_s=0)
    assert {x: speeds[x] for x in range(START, START + 11)} == known


@pytest.mark.parametrize(("length_km", "steps"), [(6, 22), (36, 8)], ids=["one region", "three"])
def test_the_files_do_not_depend_on_the_number_of_threads(tmp_path, length_km, steps):
    site = build_road(length_km, spacing_km=2)
    arrivals = simulate_records(site, START_S, steps, sensing=Sensing(late_share=0.3))
    for threads in (1, 2):
        out = tmp_path / str(threads)
        to_files.replay_records(site, arrivals, out, region_segments=120, threads=threads)
    for name in FILE_NAMES:
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


def test_strays_are_left_out_and_a_gap_of_weeks_is_skipped(replay, caplog):
    minutes = [*range(5), *range(3 * WEEK_MINUTES, 3 * WEEK_MINUTES + 5)]
    strays = on_time([LoopReading(60.0, "a", 1.0), LoopReading(4e9, "a", 1.0)])
    too_late = (LoopReading(START_S - 1000.0, "b", 1.0), START_S + 60)
    speeds = replay([*strays, too_late, *on_time(readings(minutes))])
    assert speeds == in_order(SITE, readings(minutes), [START + minute for minute in minutes])
    assert replay.summary.refused == {"too_late": 2, "far_future": 1}
    assert "2096-10-02" in caplog.text


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_travel_times_can_be_all_that_there_is(replay, count):
    trips = [TravelTime(START_S - 10.0 + 1500 * n, "r", 90.0) for n in range(count)]
    assert replay(on_time(trips)) == in_order(SITE, trips, range(START, START + 25 * count - 24))


def test_an_event_acts_from_when_it_was_received_and_makes_no_steps_of_its_own(replay):
    records = on_time(readings(range(12)))
    plain = replay(records)
    event = Event(START_S + 400, "e", "road_closure", "main", START_S + 60)
    changed = replay([*records, (event, None)])
    assert [step - START for step in plain if plain[step] != changed[step]] == list(range(7, 12))
    planned = Event(START_S - 5 * 86_400, "e", "road_closure", "main", START_S)
    assert replay([*records, (planned, None)]).keys() == plain.keys()


def test_a_run_that_fails_leaves_the_last_one_as_it_was(replay, tmp_path):
    replay(on_time(readings(range(3))))
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match="no loop reading or travel time"):
        replay([])
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture
def command(tmp_path):
    save_site(SITE, tmp_path / "site")
    file = write_records(tmp_path / "records.jsonl", on_time(readings(range(1, 7))))

    def run(*flags):
        words = ["replay", tmp_path / "site", file, *flags]
        return CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)

    return run


def test_the_command_writes_the_four_files_and_a_report(command, tmp_path):
    run = tmp_path / "run"
    assert "18 records" in command("--out", run).output
    assert {path.name for path in run.iterdir()} == {*FILE_NAMES, "report.html"}
    estimates = rows_by(run / "estimates.parquet", "time")
    assert list(estimates) == [format_time(START_S + 60 * minute) for minute in range(1, 7)]
    ((issued, forecast),) = rows_by(run / "forecasts.parquet", "issued").items()
    ahead = [format_time(START_S + 300 * n) for n in range(1, 14)]
    assert [issued, *dict.fromkeys(row["time"] for row in forecast)] == ahead
    trips = rows_by(run / "travel_times.parquet", "issued")
    assert [row["departure"] for row in trips[issued]] == ahead
    assert trips.keys() == estimates.keys()
    assert {"time", "cleared", "kind"} < set(pq.read_schema(run / "alerts.parquet").names)

    command("--out", run, "--no-forecasts", "--no-report")
    assert {path.name for path in run.iterdir()} == set(FILE_NAMES)
    assert pq.read_table(run / "forecasts.parquet").num_rows == 0
    assert rows_by(run / "estimates.parquet", "time") == estimates

    command("--out", run, "--method", "open-loop", "--no-forecasts", "--no-report")
    assert rows_by(run / "estimates.parquet", "time") != estimates


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "either --out RUN or --kafka"),
        (["--out", "run", "--speed", "2"], "--speed goes with --kafka"),
        (["--kafka", "127.0.0.1:9092", "--speed", "0"], "--speed must be above 0"),
        (["--kafka", "127.0.0.1:9092", "--method", "ekf"], "go with --out"),
        (["--out", "run", "--method", "magic"], "magic"),
        (["--out", "run", "--threads", "0"], "--threads: input should be greater"),
    ],
)
def test_flags_that_do_not_fit_are_refused(command, flags, message):
    with pytest.raises(InputError, match=message):
        command(*flags)


def test_a_late_feed_makes_each_forecast_once(replay, monkeypatch):
    issued, look_ahead = [], Digest.look_ahead

    def counted(self, origin, verification, result, seen, with_forecast):
        issued.extend([origin.step] * (origin.state is not None))
        return look_ahead(self, origin, verification, result, seen, with_forecast)

    monkeypatch.setattr(Digest, "look_ahead", counted)
    records = readings(range(40))
    replay([(x, x.time_s + 480 * (n % 2)) for n, x in enumerate(records)])
    assert max(map(issued.count, issued)) == 1
