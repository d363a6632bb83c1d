"""`kinewave backup` and `kinewave restore`: a copy of a running service, and the way back."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from kinewave.commands.serve import Config, Data, Kafka, Prefix, Redis, SiteFolder
from kinewave.errors import InputError


def backup(
    site: SiteFolder,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="A new folder for the backup.")],
    no_archive: Annotated[
        bool, typer.Option("--no-archive", help="Leave the archive out.")
    ] = False,
    data: Data = None,
    kafka: Kafka = None,
    redis: Redis = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Copy a service's site, state, events and history. It may go on running."""
    from kinewave.road.folder import load_site
    from kinewave.stream.settings import load_settings
    from kinewave.stream.upkeep.backup import back_up
    from kinewave.tables.times import format_time
    from kinewave.writing.failures import failures_named

    settings = load_settings(config, data=data, kafka=kafka, redis=redis, prefix=prefix)
    load_site(site)
    with failures_named(out):
        newest_s = asyncio.run(back_up(site, settings, out, not no_archive))
    reach = f"up to the step at {format_time(newest_s)}" if newest_s else "before any step"
    archive = "with" if (out / "archive").exists() else "without"
    print(f"Backed up to {out}, {reach}, {archive} an archive.")


def restore(
    backup: Annotated[Path, typer.Argument(metavar="BACKUP", help="From `kinewave backup`.")],
    data: Data = None,
    kafka: Kafka = None,
    redis: Redis = None,
    prefix: Prefix = None,
    config: Config = None,
) -> None:
    """Put a backup into a new data folder, or into Kafka and Redis under an unused prefix."""
    from kinewave.stream.settings import load_settings
    from kinewave.stream.upkeep import backup as backups

    settings = load_settings(config, data=data, kafka=kafka, redis=redis, prefix=prefix)
    try:
        asyncio.run(backups.restore(backup, settings))
    except OSError as error:
        raise InputError(f"the backup cannot be restored: {error}") from None
    if (backup / "archive").exists() and not settings.archive_folder:
        print("The archive was left out, since these settings name no folder for it.")
    print(f"Restored. Start the service with these settings; its site is in {backup / 'site'}.")


def register(app: typer.Typer) -> None:
    app.command()(backup)
    app.command()(restore)
