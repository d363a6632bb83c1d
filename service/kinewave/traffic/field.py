"""The traffic on every segment at one time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

QUANTITIES = ("speed_kmh", "speed_lo_kmh", "speed_hi_kmh", "flow_vph", "density_vpkm")
FORECAST_QUANTITIES = (*QUANTITIES, "queue_probability")


@dataclass(frozen=True)
class Traffic:
    """Means over the step that ends at `time_s`, by cell. Flow is speed times density."""

    time_s: int
    speed_kmh: NDArray[np.float32]
    speed_lo_kmh: NDArray[np.float32]
    speed_hi_kmh: NDArray[np.float32]
    flow_vph: NDArray[np.float32]
    density_vpkm: NDArray[np.float32]
    # In a forecast: the chance that the mean speed over five minutes is that of a queue.
    queue_probability: NDArray[np.float32] | None = None

    def quantities(self) -> dict[str, NDArray[np.float32]]:
        """Those that it has, in the order of its fields."""
        every = ((name, getattr(self, name)) for name in FORECAST_QUANTITIES)
        return {name: values for name, values in every if values is not None}
