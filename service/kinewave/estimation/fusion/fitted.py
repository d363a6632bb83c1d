"""The kriging's values, fitted to real roads. To refit: `benchmarks/refit.py fusion`."""

JAM_BELOW_KMH = 60.0
JAM_WIDTH_KMH = 15.0
READING_VARIANCE = 0.025  # as a share of the waves' variance
WAVE_MIN = 1.15  # how long a wave takes to pass
WAVE_BLUR_KM = 3.0
WAVE_REACH_KM = 16.0
SWELL_SHARE = 0.5
SWELL_MIN = 10.0
LOCAL_SHARE = 0.07
FREE_REACH_KM = 12.0
