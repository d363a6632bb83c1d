"""Misplaced detectors in words: the evidence, what is done about it, and the cure."""

from kinewave.estimation.core.calibration import BetterPlace, Misplaced, SiteKnowledge
from kinewave.road.network import Site


def misplaced_in_words(site: Site, knowledge: SiteKnowledge) -> list[str]:
    """Those that are left out come first."""
    found = sorted(knowledge.misplaced.items(), key=lambda x: not x[1].is_left_out)
    return [_in_words(site.detectors[index].detector_id, finding) for index, finding in found]


def _in_words(detector_id: str, finding: Misplaced) -> str:
    fits, neighbours = finding.fits, " and ".join(finding.neighbour_ids)
    if fits is None:
        claim = "seems to be on the other carriageway, or on another road"
        evidence = (
            f"its readings do not go with those of {neighbours} (correlation"
            f" {finding.likeness:.2f}), and its peak lies more in the"
            f" {finding.heavier_in} than theirs"
        )
        cure = "Check its direction and its clock. Move it or remove it in detectors.csv"
    elif fits.by_waves:
        claim = "may be in the wrong place"
        evidence = f"the times at which waves reach it and {neighbours} put it {_place(fits)}"
        cure = "Check its clock, and its position_km in detectors.csv"
    else:
        claim = f"{'seems to' if finding.is_left_out else 'may'} be in the wrong place"
        evidence = (
            f"its readings fit {_place(fits)} (correlation {fits.likeness:.2f}), better than"
            f" beside {neighbours} ({finding.likeness:.2f})"
        )
        whose = "its" if finding.is_left_out else "its and its neighbours'"
        cure = f"Check {whose} id and place in detectors.csv"
    effect = "Its readings are left out" if finding.is_left_out else "It is still used"
    return (
        f"detector {detector_id} (link {finding.link_id}, km {finding.position_km:g}) {claim}:"
        f" {evidence}. {effect}. {cure}, and calibrate again"
    )


def _place(fits: BetterPlace) -> str:
    if fits.upstream_id is None:
        around = f"before {fits.downstream_id}"
    elif fits.downstream_id is None:
        around = f"after {fits.upstream_id}"
    else:
        around = f"between {fits.upstream_id} and {fits.downstream_id}"
    return f"{around}, near km {fits.position_km:g} of link {fits.link_id}"
