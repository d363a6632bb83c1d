from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs
from scipy.ndimage import gaussian_filter

from kinewave.calibration.places import find_misplaced
from kinewave.calibration.screened import holes_expected
from kinewave.estimation.core.calibration import SiteKnowledge
from kinewave.estimation.core.results import FAULTS
from kinewave.road.chains import Chains
from kinewave.road.folder import load_site, save_site
from kinewave.road.grid import Grid
from kinewave.road.network import Detector, Link, Site
from support.commands import run
from support.corridors import MONDAY_S, corridor, follow, free_flow

KM = np.arange(12.0)
HOUR = np.arange(4 * 288) / 12 % 24


def traffic(seed, peak_h):
    """[speed or flow, round, detector]. Its ups and downs reach over about two kilometres."""
    random = np.random.default_rng(seed)
    ups = gaussian_filter(random.normal(size=(2, len(HOUR), len(KM))), (0, 1, 1.2))
    ups = ups / ups.std() + random.normal(0, 0.3, ups.shape)
    rush = np.exp(-(((HOUR - peak_h) / 2) ** 2))[:, None]
    return np.array([100 - 10 * rush + 4 * ups[0], 2500 + 1500 * rush + 150 * ups[1]], np.float32)


NORTH, SOUTH = traffic(1, 8), traffic(2, 17)


def findings(tables, *places_km, is_ramp=False):
    links = Link("n", "a", "b", 11.0), Link("s", "c", "d", 11.0, is_ramp=is_ramp)
    detectors = [
        Detector(f"{link.link_id}{n}", link.link_id, km)
        for link, kms in zip(links, places_km, strict=False)
        for n, km in enumerate(kms)
    ]
    chains = Chains(Grid(Site(links, tuple(detectors))))
    with holes_expected():
        return find_misplaced(chains, *tables, HOUR[: tables.shape[1]], 300)


def moved(index, km, places_km=KM):
    return np.where(np.arange(len(places_km)) == index, km, places_km)


def test_sound_noisy_stuck_and_silent_detectors_are_in_their_places():
    tables = NORTH.copy()
    tables[..., 3] *= np.random.default_rng(0).normal(1, 0.2, tables.shape[:2])
    tables[..., 6], tables[..., 9] = 90, np.nan
    assert findings(np.concatenate([tables, SOUTH], axis=-1), KM, KM) == {}


@pytest.mark.parametrize("has_flows", [True, False])
def test_a_typing_error_is_found_with_the_true_place(has_flows):
    tables = NORTH if has_flows else np.array([NORTH[0], np.nan * NORTH[1]])
    ((index, found),) = findings(tables, moved(3, 8.5)).items()
    assert (index, found.is_left_out, found.neighbour_ids) == (3, True, ["n8", "n9"])
    assert (found.fits.upstream_id, found.fits.downstream_id) == ("n2", "n4")
    assert found.fits.position_km == pytest.approx(3, abs=0.3)


def test_both_of_two_swapped_ids_are_found():
    found = findings(NORTH, moved(8, 2, moved(2, 8)))
    assert {x: round(y.fits.position_km) for x, y in found.items()} == {2: 2, 8: 8}


def test_a_detector_of_the_other_carriageway_is_placed_there_if_the_site_has_it():
    both = np.concatenate([NORTH, SOUTH], axis=-1)
    both[..., [4, 19]] = both[..., [19, 4]]
    found = findings(both, KM, KM)
    places = {x: (y.fits.link_id, round(y.fits.position_km)) for x, y in found.items()}
    assert places == {4: ("s", 7), 19: ("n", 4)}


def test_otherwise_its_peak_gives_it_away():
    tables = NORTH.copy()
    tables[..., 4] = SOUTH[..., 7]
    ((index, found),) = findings(tables, KM).items()
    assert (index, found.fits, found.heavier_in, found.is_left_out) == (4, None, "evening", True)


def test_a_ramp_may_go_with_the_main_road():
    both = np.concatenate([NORTH, NORTH[..., [5]], SOUTH[..., :2]], axis=-1)
    assert findings(both, KM, [1.0, 2.0, 3.0], is_ramp=True) == {}


def test_a_short_history_finds_nothing():
    assert findings(NORTH[:, :100], moved(3, 8.5)) == {}


def test_waves_time_a_detector_that_has_its_true_neighbours():
    random, minutes = np.random.default_rng(3), np.arange(5 * len(HOUR))
    waves = gaussian_filter(random.normal(size=len(minutes)), 3)
    waves = np.array([np.interp(minutes + 60 * km / 19, minutes, waves) for km in KM]).T
    by_round = waves.reshape(len(HOUR), 5, -1).mean(axis=1) / waves.std()
    speed_kmh = np.where((HOUR < 12)[:, None], 40 + 8 * by_round, 100)
    tables = np.array([speed_kmh, np.nan * speed_kmh], np.float32)
    assert findings(tables, KM) == {}
    ((index, found),) = findings(tables, moved(5, 5.7)).items()
    assert (index, found.fits.by_waves, found.is_left_out) == (5, True, False)
    assert found.fits.position_km == pytest.approx(5, abs=0.15)


def test_calibrate_and_check_name_it_until_its_position_is_corrected(tmp_path, capsys):
    true = corridor(11.0, step_s=300, smoothing=0.0)
    wrong = tuple(
        replace(x, position_km=8.5) if x.detector_id == "d3" else x for x in true.detectors
    )
    site, history = tmp_path / "site", tmp_path / "history.csv"
    save_site(replace(true, detectors=wrong), site)
    rows = [
        f"{np.datetime64(MONDAY_S + 300 * (row + 1), 's')}Z,d{n},{speed_kmh},{flow_vph}"
        for row in range(288)
        for n, (speed_kmh, flow_vph) in enumerate(NORTH[:, row].T)
    ]
    history.write_text("\n".join(["time,detector_id,speed_kmh,flow_vph", *rows]))
    for command in (("calibrate", site, history), ("check", site)):
        run(*command)
        said = capsys.readouterr().out
        assert "detector d3 (link main, km 8.5) seems to be in the wrong place" in said
        assert "fit between d2 and d4, near km 3" in said
    calibrated = load_site(site)
    knowledge = SiteKnowledge(calibrated)
    (left_out,) = np.flatnonzero(knowledge.is_left_out)
    assert calibrated.detectors[left_out].detector_id == "d3"
    assert not knowledge.detectors[left_out].speed_kmh

    def spoilt(records, minute):
        return [structs.replace(x, speed_kmh=20.0) if x.detector_id == "d3" else x for x in records]

    *_, last = follow(calibrated, free_flow, 20, spoilt)[2]
    assert FAULTS[last.detectors.fault[left_out]].name == "misplaced"
    assert last.estimate.speed_kmh.min() > 85

    corrected = replace(calibrated, detectors=true.detectors)
    assert not SiteKnowledge(corrected).is_left_out.any()
    save_site(corrected, tmp_path / "corrected")
    run("check", tmp_path / "corrected")
    assert "wrong place" not in capsys.readouterr().out
