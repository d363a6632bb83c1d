"""Which events acted when, and which reports make one incident."""

from msgspec.structs import replace

from kinewave.decisions.review.history import as_they_acted
from kinewave.decisions.review.incidents import find_incidents
from kinewave.estimation.core.results import Alert
from kinewave.feeds.records import Event
from kinewave.road.grid import Grid
from support.crash import SITE

CLOSURE = Event(5000, "c", "lane_closure", "middle", 4900, 6000, 4.0, 4.1, lanes=2)


def spells(*changes):
    versions = [CLOSURE, *(replace(CLOSURE, **x) for x in changes)]
    return [(x.start_s, x.end_s, x.lanes) for x in as_they_acted(versions)]


def test_an_event_acts_as_each_of_its_versions_said_at_the_time():
    assert spells() == [(4900, 6000, 2)]
    assert spells({"time_s": 5500, "lanes": 1}) == [(4900, 5500, 2), (5500, 6000, 1)]
    assert spells({"time_s": 5500, "withdrawn": True}) == [(4900, 5500, 2)]
    assert spells({"time_s": 6100, "end_s": 7000}) == [(4900, 7000, 2)]
    assert spells({"time_s": 5500, "start_s": 4000}) == [(4000, 6000, 2)]
    again = {"time_s": 9000, "start_s": 9000, "end_s": None}
    assert spells({"time_s": 5500, "withdrawn": True}, again) == [(4900, 5500, 2), (9000, None, 2)]


def test_reports_of_one_blockage_are_one_incident_and_works_are_none():
    def found(alerts, *versions, false_ids=()):
        incidents = find_incidents(Grid(SITE), alerts, as_they_acted(versions), {*false_ids})
        return [x.ids for x in incidents]

    alert = Alert("a", "incident", 4800, "middle", 3.5, "", cleared_s=5100)
    assert found([alert], CLOSURE, replace(CLOSURE, event_id="twice")) == [["a", "c", "twice"]]
    assert found([alert], replace(CLOSURE, link_id="in")) == [["a"], ["c"]]
    assert found([alert], false_ids=["a"]) == []
    works = replace(CLOSURE, time_s=0)
    assert found([], works, replace(works, time_s=5500, lanes=1)) == []
    next_day = replace(CLOSURE, time_s=90_000, start_s=90_000, end_s=91_000)
    assert found([], CLOSURE, next_day) == [["c"], ["c"]]
