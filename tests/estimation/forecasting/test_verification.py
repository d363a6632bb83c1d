import numpy as np
import pytest

from kinewave.estimation.core.results import Forecast, QueueScores
from kinewave.estimation.forecasting import verification
from kinewave.traffic.field import Traffic


def issue(state, time_s, speed_kmh, half_kmh, queue):
    """The same forecast for every lead, just after 60 km/h was measured."""
    count = len(speed_kmh)
    bounds = speed_kmh - half_kmh, speed_kmh + half_kmh
    forecast = Forecast(time_s, [Traffic(0, speed_kmh, *bounds, None, None, queue)] * 12, ())
    return verification.remember(state, forecast, np.arange(count), np.full((2, count), 60.0))


def test_skill_is_the_mean_error_beside_that_of_persistence():
    state = verification.start_verification(3)
    state = issue(state, 300, np.array([50.0, 70, 80]), 5, np.array([0.75, 0.25, 0]))
    state = verification.verify(state, 1200, np.array([[48.0, 80, np.nan]] * 2), np.full(3, 60))
    (skill,) = verification.skill(state)
    assert (skill.horizon_s, skill.samples, skill.coverage_pct) == (900, 2, 50)
    assert (skill.mae_kmh, skill.persistence_mae_kmh) == ((2 + 10) / 2, (12 + 20) / 2)
    assert skill.queues == QueueScores(2, 0.25**2 + 0.25**2, 1, expected=1, drawn=1, came=1)


@pytest.mark.parametrize("first_half_kmh", [3, 8])
def test_intervals_move_to_the_width_that_holds(first_half_kmh):
    random, state, held = np.random.default_rng(0), verification.start_verification(40), []
    for time_s in range(300, 300 * 1000, 300):
        half_kmh = first_half_kmh * verification.corrections(state).widening[:, 0].mean()
        measured_kmh = random.normal(60, 3, 40)
        state = issue(state, time_s, np.full(40, 60.0), half_kmh, np.zeros(40))
        state = verification.verify(
            state, time_s + 300, np.array([measured_kmh] * 2), np.full(40, 60)
        )
        held.append(np.abs(measured_kmh - 60) < half_kmh)
    assert half_kmh == pytest.approx(1.645 * 3, rel=0.1)
    assert np.mean(held[-200:]) == pytest.approx(0.9, abs=0.03)


def test_the_odds_move_until_as_much_queue_is_expected_as_comes():
    random, state = np.random.default_rng(0), verification.start_verification(40)
    for time_s in range(300, 300 * 900, 300):
        chance = 1 / (1 + np.exp(-verification.corrections(state).log_odds[0]))
        measured_kmh = np.where(random.random(40) < 0.2, 30.0, 90.0)
        state = issue(state, time_s, np.full(40, 60.0), 5, np.full(40, chance))
        state = verification.verify(
            state, time_s + 300, np.array([measured_kmh] * 2), np.full(40, 60)
        )
    assert chance == pytest.approx(0.2, abs=0.02)
