"""What the steps after a moment add to the neural network's inputs, for hindsight."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.observations import Probes
from kinewave.estimation.fusion.detectors import free_share, lagged
from kinewave.estimation.fusion.evidence import Evidence, Gatherer
from kinewave.estimation.fusion.features import (
    AROUND,
    Clues,
    Features,
    nearness,
    numbered,
    padded,
)
from kinewave.estimation.fusion.kriging import WaveKriging

_LATER_S, _MOST_STEPS = 900, 64
_FILTER_LATER_S, _TRIPS_LATER_S = (1, 150, 360), 420


class LaterFeatures:
    def __init__(self, gatherer: Gatherer, cells: NDArray[np.int64]) -> None:
        self._gatherer, self._features, self._cells = gatherer, Features(gatherer, cells), cells
        self._step_s = gatherer.chains.grid.site.settings.step_s
        self._kriging = WaveKriging(gatherer.chains, gatherer.wave_kmh, two_sided=True)
        self.steps = min(max(self._kriging.lags, _LATER_S // self._step_s + 1), _MOST_STEPS)

    def of(self, moments: Sequence[tuple[Evidence, Probes | None]]) -> Clues:
        """For the first of at most `steps` moments in a row. The last one holds after them."""
        gatherer, lags, now = self._gatherer, self._kriging.lags, moments[0][0]
        live, clues = now.detectors.live_s > 0, self._features.of(now)
        cells, around = self._cells, self._features.around(now)

        def steps_until(later_s: int) -> int:
            return min(-(-later_s // self._step_s), len(moments) - 1)

        # A jam that passes between two detectors reaches the one upstream only later.
        count = min(len(moments), lags)
        later_kmh = padded(moments[count - 1][0].detectors.recent_kmh)[:, :count]
        later_kmh = np.c_[np.repeat(later_kmh[:, :1], lags - count, axis=1), later_kmh]
        both_kmh = np.c_[later_kmh[: len(live)], now.detectors.recent_kmh[:, 1:]]
        found = self._kriging.interpolate(both_kmh, live)
        kriged = gatherer.bounded(found, now.filtered[0], gatherer.around.cells(live))
        mean_kmh = (now.filtered[0] + kriged[0]) / 2
        # The filter missed in a queue what the live kriging missed.
        all_kmh = mean_kmh + (1 - free_share(mean_kmh)) * (kriged[0] - now.kriged[0]) / 2
        guess_kmh, kriged, (_, up, down, _) = mean_kmh[cells], kriged[:, cells], around.detector
        arrival = lags - 1 + 3600 * around.ahead_km[1] / gatherer.wave_kmh / self._step_s
        blur = max(60 / self._step_s, 0.5) * (0.4 + np.abs(around.ahead_km[1]) / 2)
        speeds_kmh = np.r_[
            lagged(later_kmh, up, arrival + blur * AROUND), later_kmh[[up, down], -2]
        ]
        limit = gatherer.limit_factor(kriged[0], around, cells)
        moves = {
            "kriging's change": kriged[0] - now.kriged[0, cells],
            **numbered("kriged later", kriged[1:] - guess_kmh),
            **numbered("read later", nearness(around) * (limit * speeds_kmh - guess_kmh)),
        }
        for later_s in _FILTER_LATER_S:
            then = moments[steps := steps_until(later_s)][0]
            wave_km = gatherer.wave_kmh * steps * self._step_s / 3600
            along_kmh = gatherer.chains.from_ahead(then.filtered[0], -wave_km)[cells]
            moves[f"filter after {later_s} s"] = then.filtered[0, cells] - guess_kmh
            moves[f"its wave after {later_s} s"] = along_kmh - guess_kmh
            moves[f"departure after {later_s} s"] = (then.filtered[0] - then.kriged[0])[cells]
        context = {
            "later guess": (guess_kmh - 70) / 30,
            "later steps": np.full(len(guess_kmh), 2 * len(moments) / self.steps - 2),
        }

        sums = gatherer.probes.start(None)
        for then, probes in [*moments[:0:-1], (now, None)]:
            sums = gatherer.probes.advance(sums, probes, then.guess_kmh, -1)
        for more_moves, more_context in (
            self._features.of_probes(sums + now.probes, now),
            self._features.of_trips(moments[steps_until(_TRIPS_LATER_S)][0].trips, now),
        ):
            moves |= {f"later {name}": x for name, x in more_moves.items()}
            context |= {f"later {name}": x for name, x in more_context.items()}
        return Clues(
            np.maximum(all_kmh, 1), clues.moves_kmh | moves, clues.context | context, clues.informed
        )
