"""Scholten (2015), chapter 7. A share is the density RMSE over that of the open loop."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from networks import bridge_failure, region, region_belief, small_network
from results import Table
from twin import FORECAST_MINUTES, Day, Errors

from kinewave.feeds.records import Event
from kinewave.road.network import Site

# The paper's filter is told how right its model is, and has 20 members.
EXACT = {"model_noise": 0.01, "smoothing": 0.0, "members": 20}
ROUGH = {"model_noise": 0.4, "smoothing": 0.0}
DEFAULTS: dict[str, object] = {}
OPEN_LOOP = EXACT | {"method": "open-loop"}
FAR_SIGHTED = EXACT | {"members": 256, "localization_gaps": 16.0}

_RMSE = "density_rmse_vpkm"
_MEASURES = {
    "RMSE k (veh/km)": _RMSE,
    "MAPE k (%)": "density_mape_pct",
    "RMSE v (km/h)": "speed_rmse_kmh",
    "MAPE v (%)": "speed_mape_pct",
    "Wrong regime (%)": "regime_error_pct",
}
_SCHEMES = [(m, a) for m in ("denkf", "enkf") for a in ("local", "serial", "tapered", "woodbury")]
# The paper's shares, in the order of _SCHEMES. Covariance localization was not tried there.
_TABLE_7_2 = "0.109", "0.124", "", "0.112", "0.119", "0.136", "", "0.112"
_TABLE_7_4 = "0.048", "0.058", "", "0.842", "0.164", "0.220", "", "0.921"
_TABLE_7_6 = {592: "2.1", 410: "2.6", 227: "5.4", 111: "19.7"}


def _set(site: Site, settings: dict) -> Site:
    return replace(site, settings=replace(site.settings, **settings))


def _mean(day: Day, beliefs: list[Site], settings: dict, told: Sequence[Event] = ()) -> Errors:
    runs = [day.estimate(_set(site, settings), told) for site in beliefs]
    return {name: float(np.mean([run[name] for run in runs])) for name in _MEASURES.values()}


def _rows(
    day: Day, beliefs: list[Site], runs: list[tuple[str, str, dict]], told: Sequence[Event] = ()
) -> list[list[str]]:
    """A row for each (name, paper's share, settings), and one for the open loop."""
    found = [(name, paper, _mean(day, beliefs, settings, told)) for name, paper, settings in runs]
    open_loop = _mean(day, beliefs, OPEN_LOOP, told)
    return [
        [name, paper, f"{errors[_RMSE] / open_loop[_RMSE]:.3f}"]
        + [f"{errors[measure]:.1f}" for measure in _MEASURES.values()]
        for name, paper, errors in [*found, ("open-loop", "1", open_loop)]
    ]


def _table(title: str, rows: list[list[str]]) -> Table:
    return Table(title, ["Run", "Paper", "Share", *_MEASURES], rows)


def _schemes(shares: Sequence[str], settings: dict) -> list[tuple[str, str, dict]]:
    return [
        (f"{method}, {analysis}", paper, settings | {"method": method, "analysis": analysis})
        for (method, analysis), paper in zip(_SCHEMES, shares, strict=True)
    ] + [("defaults", "", DEFAULTS)]


def _beliefs(day: Day, draws: int, detectors: int | None = None) -> list[Site]:
    return [region_belief(day, seed, detectors) for seed in range(draws)]


def small(draws: int) -> Iterator[Table]:
    """The paper lists its 25 draws, so all of them are used."""
    runs = _schemes(_TABLE_7_2, EXACT | {"localization_gaps": 8.0})
    yield _table("Table 7.2: the small network", _rows(*small_network(), runs))


def whole_region(draws: int) -> Iterator[Table]:
    day, runs = region(), _schemes(_TABLE_7_4, EXACT)
    yield _table("Table 7.4: the region", _rows(day, _beliefs(day, draws), runs))


def fewer_detectors(draws: int) -> Iterator[Table]:
    day, rows = region(), []
    for count, paper in _TABLE_7_6.items():
        errors = (_mean(day, _beliefs(day, draws, count), x) for x in (EXACT, DEFAULTS))
        rows.append([str(count), paper, *(f"{x[_RMSE]:.1f}" for x in errors)])
    yield Table(
        "Table 7.6: density RMSE (veh/km)", ["Detectors", "Paper", "exact", "defaults"], rows
    )


def closure(draws: int) -> Iterator[Table]:
    usual, rows = region(), []
    closures, diversions, guessed = bridge_failure(usual.site)
    day, beliefs = replace(usual, events=closures + diversions), _beliefs(usual, draws)
    for name, paper, told in (
        ("told nothing", "0.86", []),
        ("told the closure", "0.54", closures),
        ("also the diversions", "0.16", closures + guessed),
    ):
        runs = [(f"rough, {name}", paper, ROUGH), (f"defaults, {name}", "", DEFAULTS)]
        rows += _rows(day, beliefs, runs, told)
    yield _table("Table 7.8: a bridge that stays open", rows)


def wrong_diagrams(draws: int) -> Iterator[Table]:
    day = replace(region(), road_variation=0.05)
    runs = [("rough", "0.23", ROUGH), ("defaults", "", DEFAULTS)]
    yield _table("Table 7.9: wrong diagrams", _rows(day, _beliefs(day, draws), runs))


def forecast(draws: int) -> Iterator[Table]:
    day = region()

    def rmse(settings: dict) -> np.ndarray:
        runs = [day.forecast(_set(site, settings), 15) for site in _beliefs(day, draws)]
        return np.mean([[errors[_RMSE] for errors in run] for run in runs], axis=0)

    open_loop = rmse(OPEN_LOOP)
    yield Table(
        "Table 7.10: a forecast at minute 15, as a share (veh/km); the paper has 0.096 (5.9)",
        ["Run", *(f"Up to {minutes} min" for minutes in FORECAST_MINUTES)],
        [
            [name, *(f"{x / whole:.3f} ({x:.1f})" for x, whole in zip(own, open_loop, strict=True))]
            for name, own in (
                ("exact, 256 members, 16 gaps", rmse(FAR_SIGHTED)),
                ("exact", rmse(EXACT)),
                ("defaults", rmse(DEFAULTS)),
                ("open-loop", open_loop),
            )
        ],
    )


EXPERIMENTS = {
    "small": small,
    "region": whole_region,
    "detectors": fewer_detectors,
    "closure": closure,
    "diagrams": wrong_diagrams,
    "forecast": forecast,
}
