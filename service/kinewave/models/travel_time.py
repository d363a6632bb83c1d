"""Travel times along a route, looking back and looking ahead."""

import numpy as np
from numpy.typing import NDArray

from kinewave.kernels.compile import kernel
from kinewave.kernels.lanes import WIDTH, empty_lanes, filled, in_any_lane, load, store, where

SLOWEST_KMH = 2.0  # keeps the time through a standstill finite


@kernel
def advance_elapsed(
    elapsed_s: NDArray[np.float32],
    speed_kmh: NDArray[np.float32],
    length_km: NDArray[np.float64],
    duration_s: float,
) -> NDArray[np.float32]:
    """Solve θt + v·θx = 1 for one step, by following each vehicle back to where it was.

    θ, `elapsed_s`, is the time since the route's start of the vehicle at the end of each of the
    route's cells: [cell, member], as is `speed_kmh`.
    """
    cells, members = elapsed_s.shape
    after_s = np.empty_like(elapsed_s)
    driving_s = empty_lanes((cells + 1,))  # from the route's start to each cell's, at these speeds
    before_s, slope = empty_lanes((cells + 1,)), empty_lanes((cells,))  # θ there, and its rise
    for m in range(0, members, WIDTH):
        driving_s[0] = before_s[0] = filled(0)
        first = 0  # no vehicle was upstream of this cell
        for cell in range(cells):
            crossing_s = 3600 * length_km[cell] / max(load(speed_kmh, cell, m), SLOWEST_KMH)
            driving_s[cell + 1] = driving_s[cell] + crossing_s
            before_s[cell + 1] = load(elapsed_s, cell, m)
            slope[cell] = (before_s[cell + 1] - before_s[cell]) / max(crossing_s, 1e-3)

            earlier_s = driving_s[cell + 1] - duration_s
            while first < cell and not in_any_lane(earlier_s < driving_s[first + 1] + 1e-3):
                first += 1
            found_s = earlier_s  # for a vehicle that has entered the route since
            for origin in range(first, cell + 1):
                into_s = earlier_s - driving_s[origin]
                if not in_any_lane(into_s > 0):
                    break
                found_s = where(into_s > 0, before_s[origin] + into_s * slope[origin], found_s)
            store(after_s, cell, m, found_s + duration_s)
    return after_s


@kernel
def drive(
    speed_kmh: NDArray[np.floating],
    tick_s: float,
    cells: NDArray[np.int64],
    length_km: NDArray[np.float64],
    departure_s: float,
) -> float:
    """Seconds to drive a route through `speed_kmh[tick, cell]`, whose last tick lasts for ever."""
    clock_s, last_tick = departure_s, len(speed_kmh) - 1
    tick = min(int(departure_s // tick_s), last_tick)
    for place, cell in enumerate(cells):
        left_km = length_km[place]
        while True:
            speed_kmps = max(speed_kmh[tick, cell], SLOWEST_KMH) / 3600
            tick_end_s = (tick + 1) * tick_s
            if tick == last_tick or clock_s + left_km / speed_kmps <= tick_end_s:
                clock_s += left_km / speed_kmps
                break
            left_km -= (tick_end_s - clock_s) * speed_kmps
            clock_s, tick = tick_end_s, tick + 1
    return clock_s - departure_s


@kernel
def drive_all(
    speed_kmh: NDArray[np.float32],
    tick_s: float,
    cells: NDArray[np.int64],
    length_km: NDArray[np.float64],
    departures_s: NDArray[np.float64],
) -> NDArray[np.float64]:
    """[member, departure], for speeds that are [tick, cell, member]."""
    trips_s = np.empty((speed_kmh.shape[2], len(departures_s)))
    for n, departure_s in enumerate(departures_s):
        for member in range(len(trips_s)):
            own_kmh = speed_kmh[:, :, member]
            trips_s[member, n] = drive(own_kmh, tick_s, cells, length_km, departure_s)
    return trips_s
