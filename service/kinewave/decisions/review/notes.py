"""What the reader of a review must know, in words."""

from collections.abc import Iterator, Sequence

from kinewave.decisions.period import in_words
from kinewave.decisions.review.history import end_of
from kinewave.decisions.review.incidents import Incident
from kinewave.decisions.review.review import Review


def warnings(review: Review, others: Sequence[Incident]) -> Iterator[str]:
    """Why a figure may be wrong."""
    scene, record, simulated = review.scene, review.scene.record, review.simulated
    grid = record.place.grid
    until = in_words(record.until_s, grid.site.settings.timezone)
    if not record.has_gone:
        what = "incident" if scene.incident.end_s > record.until_s else "queue"
        yield (
            f"This review is not complete: the {what} still stood at {until}, the last estimate. "
            "The simulation ends the blockage and the measures then, so the cost may still grow."
        )
    elif any(end_of(x) > record.until_s for x in review.responses):
        yield f"A measure was still on at {until}. What it cost after that is not counted."
    if simulated and not review.agrees:
        yield (
            "The simulation and the measurement disagree. On the stretch of the queue, "
            f"{review.measured_veh_h:,.0f} veh·h were measured and "
            f"{simulated.on_stretch_veh_h:,.0f} simulated. Take all figures as rough, "
            "whatever their ranges say."
        )
    if record.leaves_the_map:
        yield (
            "The queue reached the edge of the map. The measured delay and the queue's length "
            "leave out what lay beyond it. The simulated cost includes that wait."
        )
    if simulated and simulated.cut_short:
        yield "A simulated queue had not gone after eight more hours, so the figures are too low."
    stretch = {*record.stretch}
    for other in others:
        is_during = other.start_s < scene.over_s and other.end_s > scene.blockage.start_s
        if is_during and other != scene.incident and stretch.intersection(other.cells(grid)):
            when = in_words(other.start_s, grid.site.settings.timezone)
            yield f"The measured delay includes another incident on this stretch, at {when}."


def assumptions(review: Review) -> Iterator[str]:
    record, blockage, simulated = review.scene.record, review.scene.blockage, review.simulated
    site = record.place.grid.site
    if record.usual_share < 0.9:
        yield (
            "The site's history lacks the usual speeds for some or all of this time. "
            "The speeds just before the incident take their place."
        )
    for edge, is_counted in (
        ("start", blockage.is_start_counted),
        ("end", blockage.is_end_counted),
    ):
        if not is_counted and (edge == "start" or record.has_gone):
            yield f"The counts show no clear {edge} of the blockage, so it is taken as reported."
    if record.last_queued_s:
        yield "The measured delay comes from the estimates, which often show too little of it."
    if not simulated:
        return
    if simulated.passing_vph is not None and blockage.detector is not None:
        yield (
            "The capacity beside the blockage is the flow that was counted past it, at detector "
            f"{site.detectors[blockage.detector].detector_id}."
        )
    elif record.last_queued_s:
        yield "No detector counted what passed the blockage, so its capacity is a guess."
    else:
        yield "No queue was seen, so the capacity beside the blockage is a guess."
    if simulated.is_demand_counted:
        yield "Demand is what was counted upstream of the queue."
    else:
        yield "At times no detector counted upstream of the queue, so demand is less certain."
    yield "Drivers who stayed away or left the road by themselves do so in every simulated case."
    if review.responses:
        yield "Drivers follow each measure as it was entered, such as the share of a diversion."
        yield "With a quicker clearing, the measures keep the times that they had."
