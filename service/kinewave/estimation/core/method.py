"""What the estimator asks of a method: a traffic model joined to a filter."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from kinewave.estimation.core.arrays import Vector
from kinewave.estimation.core.controls import Controls
from kinewave.estimation.core.observations import Observations
from kinewave.models.ctm import Road

MethodState = TypeVar("MethodState")


@dataclass(frozen=True)
class Field:
    """A method's answer by cell: means over one step."""

    speed_kmh: Vector
    speed_spread_kmh: Vector  # the standard deviation of `speed_kmh`
    flow_vph: Vector
    density_vpkm: Vector
    capacity_vph: Vector  # before announced events take their share


class Ahead(NamedTuple):
    """A run into the future from `time_s`, for as long as the caller asks.

    `controls_until(t)` gives the controls of the tick that ends at t. The numbers drawn must not
    depend on them, so that alternatives compare fairly.
    """

    time_s: int
    tick_s: int
    controls_until: Callable[[int], Controls]
    random: np.random.Generator


class Method(Protocol[MethodState]):
    """Built from the site's chains and knowledge. No call changes its arguments.

    If it cannot serve the site, it raises an InputError that names a method that can.
    """

    state_type: type[MethodState]  # a frozen dataclass of arrays, or of tuples of them
    uses_readings: bool = True  # If not, nothing else may pass it what the readings show.
    wants_density: bool = False  # from occupancy, even beside a speed and a flow

    def start(
        self,
        time_s: int,
        seen: Observations,
        before: MethodState | None,
        random: np.random.Generator,
    ) -> MethodState:
        """A first state at `time_s`. `seen` is the coming step's; `before` is from before a gap."""

    def advance(
        self,
        state: MethodState,
        time_s: int,
        seen: Observations,
        controls: Controls,
        random: np.random.Generator,
    ) -> tuple[MethodState, Field]:
        """Run the step that ends at `time_s`. A field that is not finite means divergence."""

    def forecast(self, state: MethodState, ahead: Ahead) -> Iterator[Field]:
        """Every tick."""

    def road(self, state: MethodState) -> Road | None:
        """What it has learnt of the road and its demand, as one member of a cell model."""
        return None

    def carry_over(self, old: Self, state: MethodState, fresh: MethodState) -> MethodState | None:
        """`old`'s state on this edited site, with the rest from `fresh`.

        With None, the state is kept if the road is the same, and starts afresh if it is not.
        """
        return None

    # A method replaces these if it has a cheaper way.

    def gist(self, state: MethodState) -> MethodState:
        """No more of the state than `sketch` and `road` need."""
        return state

    def horizons(self, state: MethodState, ahead: Ahead, every: int) -> Iterator[Field]:
        """Every so many ticks."""
        return itertools.islice(self.forecast(state, ahead), every - 1, None, every)

    def sketch(self, state: MethodState, ahead: Ahead) -> Iterator[NDArray[Any]]:
        """Every tick's speeds, roughly."""
        return (field.speed_kmh for field in self.forecast(state, ahead))
