"""A command's way into a service's log and store."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TypeVar

from kinewave.errors import InputError
from kinewave.stream.backends.opening import open_backends
from kinewave.stream.backends.protocols import Log, Store
from kinewave.stream.backends.restore_mark import refuse_half_restored
from kinewave.stream.backends.sqlite import FILE_NAME
from kinewave.stream.errors import Unavailable, Unusable
from kinewave.stream.formats.packing import unpack
from kinewave.stream.settings import ServiceSettings

Value = TypeVar("Value")


def place_of(settings: ServiceSettings) -> str:
    return str(settings.data) if settings.embedded else f"the prefix {settings.prefix} in Redis"


@asynccontextmanager
async def visiting(
    settings: ServiceSettings, region_count: int = 1, must_exist: bool = True
) -> AsyncIterator[tuple[Log, Store]]:
    if must_exist and settings.embedded and not (settings.data / FILE_NAME).is_file():
        raise InputError(f"{settings.data}: no service has used this folder; name it with --data")
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # It logs retries that succeed.
    log, store = open_backends(settings, region_count, is_service=False)
    try:
        if must_exist:
            await refuse_half_restored(store)
        yield log, store
    except (Unavailable, Unusable) as error:
        raise InputError(str(error)) from None
    finally:
        await log.close()
        await store.close()


async def load(store: Store, group: str, name: str, kind: type[Value]) -> Value | None:
    ((packed,),) = await store.read({group: [name]})
    return None if packed is None else unpack(packed, kind, f"The stored {name} of {group}")
