"""When an estimate is final, as a program sees it by HTTP."""

import pytest

from support.api import minute, running, small_site, traffic


@pytest.mark.usefixtures("brisk")
def test_every_form_says_whether_it_is_final_and_a_correction_replaces_its_reading(tmp_path):
    site = small_site()
    records = traffic(site, 1, 12)
    right = next(x for x in records if x["time"] == minute(4) and "detector_id" in x)
    sent = [x | {"speed_kmh": 15} if x is right else x for x in records]
    with running(site, tmp_path / "punctual", max_late_s=300) as api:
        api.feed(records)
        expected = api.json("/v1/estimates", time=minute(4))["segments"]
    with running(site, tmp_path / "corrected", max_late_s=300) as api:
        api.feed([x for x in sent if x["time"] <= minute(7)])
        before = api.json("/v1/estimates", time=minute(4))
        assert (before["final"], before["segments"] == expected) == (False, False)
        api.feed([right | {"revision": 1}, *(x for x in sent if x["time"] > minute(7))])

        after = api.json("/v1/estimates", time=minute(4))
        assert (after["final"], after["segments"]) == (True, expected)
        assert after["revision"] > before["revision"]
        status = api.json("/v1/status")
        assert (status["final_time"], status["wait_s"]) == (minute(6), 0)
        for time, final in ((minute(6), True), (minute(7), False)):
            for form in ("json", "columns", "geojson"):
                assert api.json("/v1/estimates", time=time, format=form)["final"] is final
            table = api.get("/v1/estimates", params={"time": time, "format": "csv"})
            assert table.headers["Kinewave-Final"] == str(final).lower()
        span, finals = {"from": minute(5), "to": minute(8)}, [True, True, False, False]
        assert [x["final"] for x in api.json("/v1/history", **span)["steps"]] == finals
        assert api.json("/v1/history", format="columns", **span)["final"] == finals
