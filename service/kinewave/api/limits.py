"""What one request may ask for. Those "at once" hold for each API process.

A body that is too large gets 413, too much work 422, and too many at once 429.
"""

BODY_BYTES = 16 * 1024 * 1024  # A body
BODY_WAIT_S = 30  # The time for a body to arrive
RECORDS_PER_BATCH = 50_000  # Records in a batch
EVENTS_PER_BATCH = 1_000  # Events in a batch
WORK_ZONES_PER_FEED = 20_000  # Work zones in a feed
RANGE_S = 25 * 3600  # A range of time: the longest local day
ALERT_RANGE_S = 31 * 86_400  # A range of time for alerts
RANGE_ROWS = 500_000  # Steps times segments in a history
GEOJSON_ROWS = 50_000  # The same in GeoJSON, where each repeats its segment's line
EVENTS_PER_ALTERNATIVE = 50  # Events in an alternative or a plan
IDEMPOTENCY_KEY_CHARS = 255  # Characters in an Idempotency-Key
KEPT_ANSWER_BYTES = 256 * 1024  # An answer that is kept for a repeat, once compressed
PLANS = 200  # Saved plans
PLAN_S = 31 * 86_400  # How late a measure of a plan may start, and how long it may last
SCENARIO_BODY_BYTES = 1024 * 1024  # The body of a what-if
SCENARIO_REGIONS = 4  # Regions that a what-if touches
SCENARIOS_AT_ONCE = 2  # What-ifs, work windows, advice and reviews at once, together
WORKS_AHEAD_S = 366 * 86_400  # How far ahead a window for roadworks may end
UPLOADS_AT_ONCE = 32  # Uploads at once
ANSWERS_AT_ONCE = 64  # Different answers being built at once; repeats of one wait for it
STREAM_CLIENTS = 200  # Clients of the stream at once
CACHE_BYTES = 64 * 1024 * 1024  # Answers that are kept ready
