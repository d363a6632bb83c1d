"""A restore marks the store before it writes anything else, and takes the mark away last."""

import asyncio
from contextlib import suppress

import msgspec

from kinewave.errors import InputError
from kinewave.stream.backends.protocols import Store
from kinewave.stream.errors import Unavailable

GROUP, NAME = "restore", "unfinished"
_RETRY_S = 0.5


class Mark(msgspec.Struct, frozen=True):
    backup: str  # its folder, for the operator
    digest: str  # tells it from other backups, wherever it lies


async def read_mark(store: Store) -> Mark | None:
    ((found,),) = await store.read({GROUP: [NAME]})
    return msgspec.json.decode(found, type=Mark) if found else None


async def refuse_half_restored(store: Store) -> None:
    if mark := await read_mark(store):
        raise InputError(
            f"the restore of {mark.backup} has not finished, so events, plans and steps may be "
            f"missing. Unless it is still running, run `kinewave restore {mark.backup}` again "
            "with the same settings"
        )


async def wait_for_a_whole_store(store: Store, stop: asyncio.Event) -> None:
    """Until the store has answered, or the process is told to stop."""

    async def ask() -> None:
        while True:
            with suppress(Unavailable):  # The health check says so.
                return await refuse_half_restored(store)
            await asyncio.sleep(_RETRY_S)

    asking, stopping = asyncio.create_task(ask()), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([asking, stopping], return_when=asyncio.FIRST_COMPLETED)
        if asking.done():
            asking.result()
    finally:
        asking.cancel()
        stopping.cancel()
