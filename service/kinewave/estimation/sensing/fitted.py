"""Values fitted to real roads, not derived. To refit: `benchmarks/refit.py sensing`."""

SPEED_ERROR_KMH = 3.0
LANE_FLOW_ERROR_VPH = 250.0  # of one busy lane over a minute
SINGLE_LOOP_ERROR = 0.1  # of a speed from occupancy, as a share
SINGLE_LOOP_SPEED_SHARE = 0.95  # of the free speed, in daytime free flow
FREE_SPEED_ERROR = 0.07  # of taking that for the speed, as a share
# Speeds stray from it by a tenth at this occupancy, or with this much more than free flow explains.
CROWDED_PCT = 12.0
UNEXPLAINED_PCT = 2.5
OCCUPANCY_WEIGHT = 0.4  # in the speed of a queue
MATCH_SCATTER = 0.07  # between drivers, as a share of the travel time
MATCH_MODEL_ERROR = 0.03
