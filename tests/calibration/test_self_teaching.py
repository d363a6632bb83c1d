"""What a site learns by comparing its detectors with each other."""

import dataclasses

import msgspec
import numpy as np
import pytest

from kinewave.calibration import hiding
from kinewave.calibration.fit import fit
from kinewave.calibration.report import report
from kinewave.feeds.records import LoopReading
from kinewave.road.folder import save_site
from kinewave.road.network import Detector, Link, Settings, Site
from support.commands import run
from support.corridors import MONDAY_S, corridor, follow, free_flow, readings

# Six links in a row. An exit that nobody counts takes 900 veh/h after the second.
NETWORK = Site(
    (
        *(Link(f"m{n}", f"n{n}", f"n{n + 1}", 1.0, 3) for n in range(6)),
        Link("exit", "n2", "away", 0.4, 1, is_ramp=True),
    ),
    tuple(Detector(f"d{n}", f"m{n}", 0.5, 3) for n in range(6)),
    settings=Settings(step_s=300, members=16, unmapped_ramps=False),
)


def counts(factor):
    random = np.random.default_rng(0)
    flows_vph = 4000, 4000, 3100, 3100, 3100 * factor, 3100
    return [
        LoopReading(MONDAY_S + time_s, f"d{n}", *random.normal((flow_vph, 100), (80, 2)).tolist())
        for time_s in range(300, 4 * 3600 + 1, 300)
        for n, flow_vph in enumerate(flows_vph)
    ]


def test_the_counts_show_what_an_uncounted_exit_takes():
    found = fit(NETWORK, counts(1))
    assert found.calibration.links["exit"].mean_flow_vph == pytest.approx(900, rel=0.05)
    assert not any(x.count_factor for x in found.calibration.detectors.values())
    assert "do not add up" not in "".join(report(NETWORK, found))


def test_a_biased_count_is_corrected_and_named_by_calibrate_and_check(tmp_path, capsys):
    found = fit(NETWORK, counts(0.85))
    factors = {x: y.count_factor for x, y in found.calibration.detectors.items() if y.count_factor}
    assert factors == {"d4": pytest.approx(1 / 0.85, rel=0.02)}
    assert "counts do not add up at detector d4" in "".join(report(NETWORK, found))
    calibration = msgspec.to_builtins(found.calibration)
    save_site(dataclasses.replace(NETWORK, calibration=calibration), tmp_path)
    run("check", tmp_path)
    assert "counts do not add up at detector d4" in capsys.readouterr().out


def test_hidden_detectors_widen_intervals_that_would_not_hold():
    def rough(km, minute):
        """Each place has a speed of its own in the queue, which its neighbours cannot tell."""
        return 35 + 14 * np.sin(2.4 * km + 1), 4000.0 + 0 * km

    site = corridor(14, members=16, step_s=300)

    def learnt(traffic):
        times_s = range(MONDAY_S + 300, MONDAY_S + 3 * 3600, 300)
        return fit(site, [x for s in times_s for x in readings(site, traffic, s)]).calibration

    calibration = learnt(rough)
    assert calibration.interpolator.width_factor[0] > 1.2
    assert learnt(free_flow).interpolator.width_factor[1] < 1.1

    def width_kmh(known):
        calibrated = dataclasses.replace(site, calibration=msgspec.to_builtins(known))
        estimate = follow(calibrated, rough, 30)[2][-1].estimate
        return (estimate.speed_hi_kmh - estimate.speed_lo_kmh)[5::10].mean()

    untaught = msgspec.structs.replace(calibration, interpolator=None)
    assert width_kmh(calibration) > 1.2 * width_kmh(untaught)


def test_the_newest_records_are_kept_whatever_their_order(monkeypatch):
    monkeypatch.setattr(hiding, "_MOST_RECORDS", 20)
    kept = []
    for records in (counts(1), counts(1)[::-1]):
        newest = hiding.NewestRecords()
        assert list(newest.passing(records)) == records
        kept.append([(step, set(x)) for step, x in newest.steps(300)])
    assert kept[0] == kept[1]
    assert set().union(*(x for _, x in kept[0])) == set(counts(1)[-18:])
