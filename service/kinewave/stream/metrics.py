"""This process's Prometheus metrics. Totals that outlive a process are in the store."""

from prometheus_client import Counter, Gauge, Histogram

from kinewave.version import __version__

_BUCKETS_S = (0.005, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 20, 60)

STEP_SECONDS = Histogram(
    "kinewave_step_duration_seconds",
    "Time to compute and encode one step of one region, with its forecast if it has one.",
    buckets=_BUCKETS_S,
)
COMMIT_SECONDS = Histogram(
    "kinewave_commit_duration_seconds",
    "Time to publish and store a region's new results.",
    buckets=_BUCKETS_S,
)
OWNED_REGIONS = Gauge("kinewave_owned_regions", "Regions that this process is running.")
RUNS_ROUTER = Gauge("kinewave_runs_router", "1 in the process that runs the router.")
INTERRUPTIONS = Counter(
    "kinewave_interruptions",
    "Times that the router or a region had to go back to its last commit.",
    ["cause"],
)
REBUILDS = Counter("kinewave_rebuilds", "Times that a region found the store to have lost steps.")
BUILD_INFO = Gauge("kinewave_build_info", "1, labelled with this process's release.", ["version"])
BUILD_INFO.labels(__version__).set(1)
for _cause in ("unavailable", "fenced", "error"):
    INTERRUPTIONS.labels(_cause)
