"""A summary of a site, and what about it will hurt its estimates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from kinewave.road.geometry import angle_between_deg, heading_deg, line_length_km, offsets_km
from kinewave.road.grid import Grid
from kinewave.road.network import Link, Site
from kinewave.road.paths import following_links
from kinewave.road.site_tables import Notes
from kinewave.tables.values import counted

_OBSERVED_WITHIN_KM = 2.5
_IMPLAUSIBLE_GAP_KM = 50
_WIDEST_BREAK_KM = 0.2
_EXAMPLES = 3


def summarise(site: Site) -> str:
    ramps = [link for link in site.links if link.is_ramp]
    road = f"{_km(site.links)} of road" + (f", of which {_km(ramps)} are ramps" if ramps else "")
    calibrated = "calibrated" if site.calibration else "not calibrated"
    return (
        f"{road}: {counted(len(site.links), 'link')}, {counted(Grid(site).cell_count, 'segment')}\n"
        f"{counted(len(site.detectors), 'detector')}, {counted(len(site.routes), 'route')}\n"
        f"Step {site.settings.step_s} s, time zone {site.settings.timezone}, "
        f"method {site.settings.method}, {calibrated}"
    )


def find_weaknesses(site: Site, notes: Notes) -> list[str]:
    grid = Grid(site)
    return [
        *_unplaced(notes),
        *_unobserved(grid),
        *_guessed(site, notes),
        *_guessed_turns(site),
        *_odd_lengths(grid),
        *_odd_lanes(site),
        *_loose_ends(site),
        *_breaks(site),
    ]


def _km(links: Sequence[Link]) -> str:
    total_km = sum(link.length_km for link in links)
    return f"{total_km:,.{1 if total_km >= 10 else 2}f} km"


def _some(examples: Sequence[str]) -> str:
    more = f" and {len(examples) - _EXAMPLES:,} more" if len(examples) > _EXAMPLES else ""
    return ", ".join(examples[:_EXAMPLES]) + more


def _on_links(links: Sequence[Link]) -> str:
    longest_first = sorted(links, key=lambda link: -link.length_km)
    return (
        f"{counted(len(links), 'link')} ({_km(links)}): {_some([x.link_id for x in longest_first])}"
    )


def _unplaced(notes: Notes) -> Iterator[str]:
    if notes.unplaced:
        examples = [f"{x.detector_id} ({x.note or 'no link_id'})" for x in notes.unplaced]
        yield (
            f"readings cannot be used from {counted(len(examples), 'detector')} on no link: "
            f"{_some(examples)}. Give each a link_id and position_km in detectors.csv"
        )


def _unobserved(grid: Grid) -> Iterator[str]:
    site = grid.site
    if not site.detectors:
        observers = "probe speeds and travel times" if site.routes else "probe speeds"
        yield f"the site has no detector, so only {observers} can correct the model"
        return
    # Only cells that share traffic count: the other carriageway is no guide.
    blind = np.array([not site.links[index].is_ramp for index in grid.link])
    for direction in (grid.next_cells, grid.previous_cells):
        blind[list(grid.distances_km(grid.detector_cell, _OBSERVED_WITHIN_KM, direction))] = False
    stretches = []
    for index in np.unique(grid.link[blind]):
        first, end = grid.link_first_cell[index : index + 2]
        turning = np.flatnonzero(np.diff(blind[first:end], prepend=False, append=False)) + first
        for start, stop in turning.reshape(-1, 2):
            from_km, to_km = grid.from_km[start], grid.to_km[stop - 1]
            place = f"{site.links[index].link_id} km {from_km:.1f} to {to_km:.1f}"
            stretches.append((from_km - to_km, place))
    if stretches:
        km_per_detector = grid.length_km.sum() / len(site.detectors)
        in_metres = site.settings.unmapped_ramps and km_per_detector > _IMPLAUSIBLE_GAP_KM
        yield (
            f"{grid.length_km[blind].sum():,.1f} km of main road is more than "
            f"{_OBSERVED_WITHIN_KM} km from a detector, so a queue there may go unseen: "
            f"{_some([place for _, place in sorted(stretches)])}"
            + (". Are the positions in metres, not kilometres?" if in_metres else "")
        )


def _guessed(site: Site, notes: Notes) -> Iterator[str]:
    noted = defaultdict(list)
    for link in site.links:
        if link.lanes is None:
            noted["lanes are unknown, so they are guessed"].append(link)
        # A corridor never has speeds, and learns them from the detectors all along it.
        if link.free_speed_kmh is None and not site.settings.unmapped_ramps:
            noted["the free speed is unknown, so it is guessed"].append(link)
        for note in filter(None, notes.links.get(link.link_id, "").split("; ")):
            noted[note].append(link)
    for note, links in sorted(noted.items()):
        yield f"{note}, on {_on_links(links)}"


def _guessed_turns(site: Site) -> Iterator[str]:
    given = Counter(turn.from_link_id for turn in site.turns if turn.fraction is not None)
    following = following_links(site)
    # The last way out takes what the others leave.
    if guessed := [
        x.link_id for x in site.links if len(following[x.link_id]) > given[x.link_id] + 1
    ]:
        yield (
            f"how traffic splits is guessed at the end of {counted(len(guessed), 'link')}: "
            f"{_some(guessed)}. Give the fractions that you know in turns.csv"
        )


def _odd_lengths(grid: Grid) -> Iterator[str]:
    contradicted = []
    for link in grid.site.links:
        drawn_km = line_length_km(link.geometry)
        if link.geometry and not math.isclose(drawn_km, link.length_km, rel_tol=0.25, abs_tol=0.05):
            contradicted.append(
                f"{link.link_id} ({link.length_km:.2f} km, drawn {drawn_km:.2f} km)"
            )
    if contradicted:
        yield (
            f"the length contradicts the geometry on {counted(len(contradicted), 'link')}, "
            f"so travel times may be wrong: {_some(contradicted)}"
        )
    shortest_km = grid.shortest_cell_km
    # A longer first or last link changes nothing for the rest.
    inner = {source for source, _, _ in grid.turns} & {target for _, target, _ in grid.turns}
    links = grid.site.links
    if short := [links[x] for x in sorted(inner) if links[x].length_km < shortest_km / 2]:
        yield (
            f"the model stretches very short links to {shortest_km * 1000:.0f} m, so they hold "
            f"too long a queue, on {_on_links(short)}"
        )


def _odd_lanes(site: Site) -> Iterator[str]:
    link_lanes = {link.link_id: link.lanes for link in site.links}
    partial = [
        f"{x.detector_id} ({x.lanes} of {lanes})"
        for x in site.detectors
        if x.lanes and (lanes := link_lanes[x.link_id]) and abs(x.lanes - lanes) > 1
    ]
    if partial:
        yield (
            f"lanes differ from the link's by two or more at {counted(len(partial), 'detector')}, "
            f"which may be on the wrong link: {_some(partial)}"
        )


def _loose_ends(site: Site) -> Iterator[str]:
    starts = {link.from_node for link in site.links}
    ends = {link.to_node for link in site.links}
    loose = [x for x in site.links if x.from_node not in ends and x.to_node not in starts]
    if loose and len(site.links) > 1:
        yield f"no traffic comes from or goes to the rest of the site on {_on_links(loose)}"


def _breaks(site: Site) -> Iterator[str]:
    """A main road that ends just before another begins is one road, with a flaw in its map."""
    following = following_links(site)
    fed = {link_id for ways_on in following.values() for link_id in ways_on}
    main = [link for link in site.links if link.geometry and not link.is_ramp]
    beginning = [link for link in main if link.link_id not in fed]
    starts = np.array([link.geometry[0] for link in beginning]).reshape(-1, 2)
    breaks = []
    for link in (link for link in main if not following[link.link_id]):
        gaps_km = np.linalg.norm(offsets_km(link.geometry[-1], starts), axis=1)
        arriving_deg = heading_deg(*link.geometry[-2:])
        breaks += [
            f"{link.link_id} to {other.link_id}"
            for other in (beginning[x] for x in np.flatnonzero(gaps_km <= _WIDEST_BREAK_KM))
            if other is not link
            and angle_between_deg(arriving_deg, heading_deg(*other.geometry[:2])) < 45
        ]
    if breaks:
        yield (
            f"the road seems broken in {counted(len(breaks), 'place')}, where no queue can pass: "
            f"{_some(breaks)}. Give the two links one node in links.csv"
        )
