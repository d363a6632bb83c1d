"""The ensemble Kalman filter's state-based local analysis (Sakov and Bertino, 2011), compiled.

Each domain, a few rows of the state, is updated from the observations near it, whose error
variances are divided by a taper that falls with distance. Ensembles are [row, member].
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kinewave.kernels.compile import inlined, kernel
from kinewave.kernels.lanes import (
    WIDTH,
    LaneArray,
    empty_lanes,
    filled,
    lane_bits,
    load,
    numbers_of,
    sqrt,
    store,
    transpose,
    where,
)
from kinewave.kernels.threads import share_out

Array = NDArray[np.float32]


class Domains(NamedTuple):
    """Domain d has `rows[first_row[d]:first_row[d + 1]]`, and likewise observations and tapers."""

    first_row: NDArray[np.int64]
    rows: NDArray[np.int64]
    first_observation: NDArray[np.int64]
    observations: NDArray[np.int64]
    tapers: NDArray[np.float64]


def build_domains(domain_of_row: NDArray[np.int64], tapers: Sequence[dict[int, float]]) -> Domains:
    """`tapers[d]` maps each observation near domain d to its weight, between 0 and 1."""
    rows = np.argsort(domain_of_row, kind="stable")
    domain = np.repeat(np.arange(len(tapers)), [len(near) for near in tapers])
    observations = np.fromiter(itertools.chain.from_iterable(tapers), np.int64)
    weights = np.fromiter(itertools.chain.from_iterable(x.values() for x in tapers), np.float64)
    order = np.lexsort((observations, domain))
    order = order[weights[order] > 0]
    edges = np.arange(len(tapers) + 1)
    return Domains(
        first_row=np.searchsorted(domain_of_row[rows], edges),
        rows=rows,
        first_observation=np.searchsorted(domain[order], edges),
        observations=observations[order],
        tapers=weights[order],
    )


def analyse_locally(
    ensemble: Array,
    domains: Domains,
    predicted: NDArray[np.floating],
    observed: NDArray[np.float64],
    error_variance: NDArray[np.float64],
    random: np.random.Generator | None = None,
) -> None:
    """Update `ensemble` in place. `predicted` is [observation, member]; NaN is not observed.

    The update is deterministic (the DEnKF of Sakov and Oke, 2008: anomalies take half the
    gain), or stochastic if a generator is given to perturb the observations.
    """
    present = np.isfinite(observed) & np.isfinite(error_variance)
    predicted_mean = predicted.mean(axis=1, dtype=np.float64)
    # In units of each observation's error, so that the sums stay well scaled in float32.
    scale = np.where(present, 1 / np.sqrt(np.where(present, error_variance, 1)), 0)
    innovation = np.where(present, observed - predicted_mean, 0) * scale
    anomalies = ((predicted - predicted_mean[:, None]) * scale[:, None]).astype(np.float32)
    misfit = innovation.astype(np.float32)[:, None] - (0.5 if random is None else 1) * anomalies
    noise = np.empty((0, 0), np.float32)
    if random is not None:
        noise = random.standard_normal(predicted.shape, np.float32)
        noise -= noise.mean(axis=1, keepdims=True)
    if present.any():
        run = functools.partial(_analyse, ensemble, domains, present, anomalies, misfit, noise)
        share_out(run, len(domains.first_row) - 1, 4 * ensemble.size)


_BLOCK = 4  # sums that are worked on at once, which hides the time that each addition takes


@kernel
def _analyse(
    ensemble: Array,
    domains: Domains,
    present: NDArray[np.bool_],
    anomalies: Array,
    misfit: Array,
    noise: Array,
    first_domain: int,
    end_domain: int,
) -> None:
    """For each row x: x += x Yᵀ S (I + S Y Yᵀ S)⁻¹ S misfit.

    Y are the anomalies, and S² is the taper over N - 1. Neighbouring domains see much the same
    observations, so a batch of them is solved at once, one in each lane, with all the
    observations that any of them sees. A taper of zero leaves an observation out exactly.
    Observations that no domain sees together share a slot in the equations, which keeps them few.
    """
    members, domain_count = ensemble.shape[1], len(domains.first_row) - 1
    most = 0  # observations in a batch
    for domain in range(domain_count):
        seen = domains.first_observation[domain + 1] - domains.first_observation[domain]
        most = max(most, seen + min(seen, 2 * WIDTH))
    room, member_room = most + 2 * _BLOCK, members + WIDTH
    near, place_of = np.zeros(room + WIDTH, np.int64), np.zeros(len(present), np.int64)
    tapers, rows = np.empty((room, WIDTH), np.float32), np.empty(WIDTH, np.int64)
    near_anomalies = np.zeros((room, member_room), np.float32)
    near_misfit = np.zeros((room, member_room), np.float32)
    near_noise = np.zeros((room, member_room), np.float32)
    slot, lanes_taken = np.empty(room, np.uint64), np.empty(room, np.int64)
    scale, gain, by_slot = empty_lanes((room,)), empty_lanes((room,)), empty_lanes((room,))
    state, centred = empty_lanes((member_room,)), empty_lanes((member_room,))
    factor = empty_lanes((room, room))

    end = first_domain
    while end < end_domain:
        begin = end
        end, count = _gather(domains, begin, present, most, near, place_of, tapers)
        if count == 0:
            continue
        for i in range(count):
            scale[i] = sqrt(load(tapers, i, 0) * (1 / (members - 1)))
            for m in range(0, members, WIDTH):
                store(near_anomalies, i, m, load(anomalies, near[i], m))
                store(near_misfit, i, m, load(misfit, near[i], m))
                if len(noise):
                    store(near_noise, i, m, load(noise, near[i], m) / np.sqrt(members - 1))
        slots = _share_slots(scale, count, slot, lanes_taken)
        for i in range(slots):
            for j in range(i + 1):
                factor[i, j] = filled(0)
        for first in range(0, count, WIDTH):
            _read_rows(anomalies, near[first:], state)
            for i in range(first, count + _BLOCK):
                gain[i] = filled(0)
            _add_product(gain, near_anomalies, state, first, count, 0, members)
            _add_covariances(factor, numbers_of(gain), scale, slot, first, count)
        _factorise(factor, slots, by_slot)

        depth = 0  # the first row of every domain, then the second, and so on
        while _pick_rows(domains, begin, end, depth, rows):
            depth += 1
            _read_rows(ensemble, rows, state)
            total = filled(0)
            for m in range(members):
                total += state[m]
            for m in range(members):
                centred[m] = state[m] - total * (1 / members)
            for i in range(count + _BLOCK):
                gain[i] = by_slot[i] = filled(0)
            _add_product(gain, near_anomalies, centred, 0, count, 0, members)
            for i in range(count):
                by_slot[slot[i]] += scale[i] * gain[i]
            _solve(factor, slots, by_slot)
            if len(noise):
                for i in range(count):
                    gain[i] = where(scale[i] > 0, by_slot[slot[i]], 0)
                _add_product(state, near_noise.T, gain, 0, members, 0, count)
            for i in range(count):
                gain[i] = scale[i] * by_slot[slot[i]]
            _add_product(state, near_misfit.T, gain, 0, members, 0, count)
            _write_rows(ensemble, rows, state)


@inlined
def _gather(
    domains: Domains,
    begin: int,
    present: NDArray[np.bool_],
    most: int,
    near: NDArray[np.int64],
    place_of: NDArray[np.int64],
    tapers: Array,
) -> tuple[int, int]:
    """Fill `near` and `tapers[place in near, lane]`. Return the batch's end, and their count."""
    count, stop = 0, min((begin // WIDTH + 1) * WIDTH, len(domains.first_row) - 1)
    for domain in range(begin, stop):
        before = count
        for k in range(domains.first_observation[domain], domains.first_observation[domain + 1]):
            observation = domains.observations[k]
            if not present[observation]:
                continue
            place = place_of[observation]
            if place >= count or near[place] != observation:
                if count == most:
                    return domain, before
                place = place_of[observation] = count
                near[place] = observation
                store(tapers, place, 0, filled(0))
                count += 1
            tapers[place, domain - begin] = domains.tapers[k]
    return stop, count


@inlined
def _pick_rows(domains: Domains, begin: int, end: int, depth: int, rows: NDArray[np.int64]) -> bool:
    """Each lane's row number `depth`, or -1. False if no lane has one."""
    found = False
    for lane in range(WIDTH):
        rows[lane] = -1
        if begin + lane < end:
            place = domains.first_row[begin + lane] + depth
            if place < domains.first_row[begin + lane + 1]:
                rows[lane], found = domains.rows[place], True
    return found


@inlined
def _read_rows(ensemble: Array, rows: NDArray[np.int64], by_member: LaneArray) -> None:
    for lane in range(WIDTH):
        for m in range(0, ensemble.shape[1], WIDTH):
            by_member[m + lane] = load(ensemble, max(rows[lane], 0), m)
    for m in range(0, ensemble.shape[1], WIDTH):
        transpose(by_member, m)


@inlined
def _write_rows(ensemble: Array, rows: NDArray[np.int64], by_member: LaneArray) -> None:
    for m in range(0, ensemble.shape[1], WIDTH):
        transpose(by_member, m)
    for lane in range(WIDTH):
        if rows[lane] >= 0:
            for m in range(0, ensemble.shape[1], WIDTH):
                store(ensemble, rows[lane], m, by_member[m + lane])


@inlined
def _add_product(
    sums: LaneArray, matrix: Any, vector: LaneArray, top: int, bottom: int, left: int, right: int
) -> None:
    """sums[top:bottom] += matrix[top:bottom, left:right] @ vector[left:right], in whole blocks."""
    for block in range(top, bottom, _BLOCK):
        i, j, k, n = (
            np.uint64(block),
            np.uint64(block + 1),
            np.uint64(block + 2),
            np.uint64(block + 3),
        )
        a, b, c, d = sums[i], sums[j], sums[k], sums[n]
        for column in range(np.uint64(left), np.uint64(right)):
            a += matrix[i, column] * vector[column]
            b += matrix[j, column] * vector[column]
            c += matrix[k, column] * vector[column]
            d += matrix[n, column] * vector[column]
        sums[i], sums[j], sums[k], sums[n] = a, b, c, d


@inlined
def _share_slots(
    scale: LaneArray, count: int, slot: NDArray[np.uint64], lanes_taken: NDArray[np.int64]
) -> int:
    """Give each observation the first slot whose lanes are free. Return whole blocks of slots."""
    slots = 0
    lanes_taken[:] = 0
    for i in range(count):
        lanes, place = lane_bits(scale[i] > 0), 0
        while lanes_taken[place] & lanes:
            place += 1
        slot[i], slots = place, max(slots, place + 1)
        lanes_taken[place] |= lanes
    return -(-slots // _BLOCK) * _BLOCK


@inlined
def _add_covariances(
    factor: LaneArray,
    products: Array,
    scale: LaneArray,
    slot: NDArray[np.uint64],
    first: int,
    count: int,
) -> None:
    """Take some columns of S Y Yᵀ S from the lower triangle. `products` is [i, j - first]."""
    for j in range(first, min(first + WIDTH, count)):
        own_scale, own_slot, lane = scale[j], slot[j], np.uint64(j - first)
        for i in range(np.uint64(j), np.uint64(count)):
            row, column = max(slot[i], own_slot), min(slot[i], own_slot)
            factor[row, column] -= products[i, lane] * scale[i] * own_scale


@inlined
def _factorise(factor: LaneArray, count: int, rest: LaneArray) -> None:
    """From -A, Cholesky's factor of I + A, negated, with the reciprocal on the diagonal."""
    for j in range(count):
        for i in range(np.uint64(j), np.uint64(count)):
            rest[i] = factor[i, j]
        _add_product(rest, factor, factor[j], j, count, 0, j)
        reciprocal = factor[j, j] = 1 / sqrt(1 - min(rest[j], 0))
        for i in range(np.uint64(j + 1), np.uint64(count)):
            factor[i, j] = rest[i] * reciprocal


@inlined
def _solve(factor: LaneArray, count: int, values: LaneArray) -> None:
    """values = (I + A)⁻¹ values, by substitution forward and back."""
    for top in range(0, count, _BLOCK):
        _add_product(values, factor, values, top, top + _BLOCK, 0, top)
        for i in range(_BLOCK):
            rest = values[top + i]
            for k in range(i):
                rest += factor[top + i, top + k] * values[top + k]
            values[top + i] = rest * factor[top + i, top + i]
    for last in range(count - 1, 0, -_BLOCK):
        _add_product(values, factor.T, values, last + 1 - _BLOCK, last + 1, last + 1, count)
        for i in range(_BLOCK):
            rest = values[last - i]
            for k in range(i):
                rest += factor[last - k, last - i] * values[last - k]
            values[last - i] = rest * factor[last - i, last - i]
