"""The fields of each kind of event, in messages and in files."""

import json
from datetime import UTC

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kinewave.feeds.decode import decode_record, encode_record
from kinewave.feeds.files import read_files
from kinewave.feeds.site_check import SiteCheck
from kinewave.tables.json_text import parse_json
from kinewave.tables.values import BadValueError
from support.bypass import MAPPED, MEASURES, RAIN, RING, SITE, UNMAPPED

TIME = "2026-03-02T06:40:00Z"
RECORDS = [{"time": TIME, "event_id": f"e{n}", **x} for n, x in enumerate(MEASURES)]
CSV = f'''time,event_id,kind,link_id,share,via_link_ids,extra_min,from_km,to_link_id,\
capacity_vph,factor,speed_factor,preset,flow_vph,lanes
{TIME},e0,diversion,in,0.3,"007 ""{RING}""",,,,,,,,,
{TIME},e1,diversion,in,0.2,,6.5,0.5,out,900,,,,,
{TIME},e2,capacity,middle,,,,,,,0.9,0.8,snow,,
{TIME},e3,demand,in,,,,,,,,,,400,
{TIME},e4,lane_closure,middle,,,,,,3100,,,,,1
'''


def event(fields):
    found = decode_record({"time": TIME, "event_id": "e"} | fields, UTC)
    SiteCheck(SITE).check(found)
    return found


@pytest.mark.parametrize("fields", MEASURES)
def test_an_event_comes_back_whole_from_its_message(fields):
    message = json.dumps(encode_record(event(fields)))
    assert json.loads(message).items() >= fields.items()
    assert {decode_record(parse_json(message.encode()), UTC)} == {event(fields)}


def test_each_format_of_file_gives_the_same_events(tmp_path):
    (tmp_path / "e.csv").write_text(CSV)
    (tmp_path / "e.jsonl").write_text("\n".join(map(json.dumps, RECORDS)))
    pq.write_table(pa.Table.from_struct_array(pa.array(RECORDS)), tmp_path / "e.parquet")
    for name in ("e.csv", "e.jsonl", "e.parquet"):
        assert [x for x, _ in read_files([tmp_path / name], SITE)] == list(map(event, RECORDS))


def test_a_preset_fills_in_what_is_not_given_and_is_not_kept():
    weather = {"kind": "capacity", "link_id": "in", "preset": "Heavy rain"}
    assert (event(weather).factor, event(weather).speed_factor) == (0.86, 0.93)
    own = encode_record(event(weather | {"factor": 0.7}))
    assert (own["factor"], own["speed_factor"], "preset" in own) == (0.7, 0.93, False)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"kind": "demand", "link_id": "in"}, "needs factor or flow_vph"),
        ({"kind": "demand", "link_id": "in", "factor": 1, "flow_vph": 9}, "flow_vph, not both"),
        ({"kind": "capacity", "link_id": "in"}, "needs factor or speed_factor or preset"),
        (RAIN | {"factor": 0}, "factor is 0, but .* from 0.05 to 1.5"),
        (RAIN | {"speed_factor": 80}, "speed_factor is 80, outside"),
        (RAIN | {"preset": "fog"}, "preset is 'fog'; use one of light_rain"),
        (RAIN | {"capacity_vph": 900}, "capacity_vph does not apply to a capacity event"),
        (MAPPED | {"preset": "rain"}, "preset does not apply to a diversion"),
        (MAPPED | {"share": None}, "needs share"),
        (MAPPED | {"share": 30}, "share is 30, outside the possible 0 to 1"),
        (MAPPED | {"via_link_ids": []}, "needs via_link_ids or extra_min"),
        (MAPPED | {"extra_min": 5}, "either via_link_ids or extra_min, not both"),
        (MAPPED | {"from_km": 1}, "either via_link_ids or from_km"),
        (MAPPED | {"via_link_ids": {"a": 1}}, "not an array of link ids"),
        (MAPPED | {"via_link_ids": ["007", None]}, "has an empty id"),
        (MAPPED | {"via_link_ids": [["007"]]}, "an id in via_link_ids is .* not text"),
        (MAPPED | {"via_link_ids": ["007"] * 201}, "more than 200 links"),
        (MAPPED | {"via_link_ids": ["007", "ring"]}, "the site has no link 'ring'"),
        (MAPPED | {"via_link_ids": [RING]}, "link 'in' does not lead to 'ring road'"),
        (MAPPED | {"via_link_ids": ["007"]}, "bypasses nothing: no other way leads from link 'in'"),
        (UNMAPPED | {"link_id": "out", "to_link_id": "in"}, "'in' is not downstream of 'out'"),
        (UNMAPPED | {"to_km": 1, "to_link_id": "out"}, "either to_km or to_link_id"),
        (UNMAPPED | {"from_km": 1, "to_km": 1}, "it rejoins where it leaves"),
    ],
)
def test_a_wrong_event_is_refused_with_its_cause(fields, cause):
    with pytest.raises(BadValueError, match=cause):
        event(fields)
