"""`kinewave check`: summarise a site and warn of what will hurt its estimates."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kinewave.commands.serve import Config, Data, Kafka, Prefix, Redis
from kinewave.errors import InputError

if TYPE_CHECKING:
    from kinewave.road.network import Site
    from kinewave.stream.settings import ServiceSettings


def check(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="A site's folder.")],
    before: Annotated[
        Path | None, typer.Option(metavar="SITE", help="The site before an edit, to compare with.")
    ] = None,
    proposals: Annotated[
        bool,
        typer.Option(
            "--proposals",
            help="Only print the proposed meters and detours, as rows of devices.csv.",
        ),
    ] = False,
    service: Annotated[
        bool, typer.Option("--service", help="Also check the service that the settings name.")
    ] = False,
    data: Data = None,
    kafka: Kafka = None,
    redis: Redis = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Summarise a site, its holidays and its devices, and warn of what will hurt its estimates.

    Given a service, also say what the site's edits will do to it, and check its topics and store.
    """
    from kinewave.road.calendar_words import list_days
    from kinewave.road.check import find_weaknesses, summarise
    from kinewave.road.folder import load_site_and_notes
    from kinewave.road.network import Settings
    from kinewave.road.proposals import format_proposals, propose_devices
    from kinewave.road.watch_table import describe_watch

    loaded, notes = load_site_and_notes(site)
    if proposals:
        print(format_proposals(propose_devices(loaded)).replace("\r\n", "\n"), end="")
        return
    settings = None
    if service or data or kafka or redis or prefix:
        from kinewave.stream.settings import load_settings

        settings = load_settings(config, data=data, kafka=kafka, redis=redis, prefix=prefix)
    # The estimator is slow to import, and has nothing to refuse in a new site.
    if loaded.calibration or loaded.settings.method != Settings.method:
        _check_estimator(site, loaded)
    print(summarise(loaded))
    unheld = _unheld_diversions(loaded, settings)
    for weakness in [*find_weaknesses(loaded, notes), *_odd_detectors(loaded), *unheld]:
        print(f"warning: {weakness}")
    print(*list_days(loaded.settings, datetime.now(UTC).date()), sep="\n")
    _print_devices(loaded)
    for watch in loaded.watches:
        print(f"Watch rule {watch.watch_id}: an alert when {describe_watch(watch)}")
    if before:
        _compare(before, loaded)
    if settings:
        _check_service(loaded, settings)


def _print_devices(site: "Site") -> None:
    from kinewave.road.device_words import how_to_add_a_detour, list_devices, list_proposals
    from kinewave.road.proposals import propose_devices

    print(*list_devices(site), sep="\n")
    if proposals := propose_devices(site):
        print(*list_proposals(proposals), sep="\n")
        print("  `kinewave check SITE --proposals` prints them as rows")
    if not any(x.kind == "diversion" for x in (*site.devices, *(y.device for y in proposals))):
        print(how_to_add_a_detour(site))


def _unheld_diversions(site: "Site", settings: "ServiceSettings | None") -> list[str]:
    if not any(x.kind == "diversion" for x in site.devices):
        return []
    from kinewave.feeds.events.regions import unheld_diversions
    from kinewave.road.regions import Regions

    regions = Regions(site, settings.region_segments) if settings else Regions(site)
    return [
        f"the diversion {x.device_id} cannot be used: none of the site's {len(regions.regions)} "
        "regions holds its link, its detour and the way that it bypasses. Choose a shorter one, "
        "or raise the setting region_segments"
        for x in unheld_diversions(regions)
    ]


def _compare(before: Path, site: "Site") -> None:
    from kinewave.road.folder import load_site
    from kinewave.road.regions import Regions
    from kinewave.stream.upkeep.edits import describe_edit

    print(
        f"Compared with {before}:",
        *describe_edit(Regions(load_site(before)), Regions(site)),
        sep="\n  ",
    )


def _check_service(site: "Site", settings: "ServiceSettings") -> None:
    from kinewave.stream.upkeep.edits import check_service

    effects, faults = asyncio.run(check_service(site, settings))
    print("Compared with what the service has:", *effects, sep="\n  ")
    if faults:
        raise InputError("\n  ".join(["this can lose data:", *(x.reason for x in faults)]))
    print("Nothing is wrong with its storage.")


def _odd_detectors(site: "Site") -> list[str]:
    if not site.calibration:
        return []
    from kinewave.calibration.counts import odd_counts
    from kinewave.calibration.place_words import misplaced_in_words
    from kinewave.estimation.core.calibration import SiteKnowledge
    from kinewave.road.grid import Grid

    knowledge = SiteKnowledge(site)
    return [*misplaced_in_words(site, knowledge), *odd_counts(Grid(site), knowledge)]


def _check_estimator(folder: Path, site: "Site") -> None:
    """Only the estimator knows whether its method suits the road, and can read the calibration."""
    from kinewave.estimation.estimator import Estimator
    from kinewave.road.regions import Regions

    try:
        for region in Regions(site).regions:
            Estimator(region.site, region.index)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def register(app: typer.Typer) -> None:
    app.command()(check)
