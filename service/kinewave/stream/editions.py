"""The site as it stood between two edits. The store keeps every edition, so any process can
compute and read the steps of each, whichever one its own folder holds."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import msgspec

from kinewave.road.network import Site
from kinewave.road.regions import Regions
from kinewave.stream.backends.protocols import Store
from kinewave.stream.errors import Fenced, UnknownEdition, Unusable
from kinewave.stream.formats import stored
from kinewave.stream.formats.packing import Packer, fingerprint, unpack, written_for

_MOST_IN_MEMORY = 6


@dataclass(frozen=True, eq=False)
class Edition:
    regions: Regions
    packer: Packer

    @property
    def fingerprint(self) -> str:
        return self.packer.fingerprint

    @property
    def site(self) -> Site:
        return self.regions.grid.site

    @property
    def step_s(self) -> int:
        return self.site.settings.step_s

    @property
    def region_count(self) -> int:
        return len(self.regions.regions)

    def shares_steps_with(self, other: "Edition") -> bool:
        """Whether the open steps of one can stay open beside those of the other."""
        return (self.step_s, self.region_count) == (other.step_s, other.region_count)


class StoredEdition(msgspec.Struct):
    site: Site  # without its calibration and devices, which each process has of its own
    regions: int
    clock: str


async def ruling_edition(store: Store) -> StoredEdition | None:
    """The one that the router last ran, for a command that has no site of its own."""
    ((status,),) = await store.read({stored.ROUTER: [stored.STATUS]})
    if status is None:
        return None
    wanted = written_for(status, "The stored status of the router")
    ((packed,),) = await store.read({stored.EDITIONS: [wanted]})
    return unpack(packed, StoredEdition, f"The stored site {wanted}") if packed else None


def is_same_road(one: Site, other: Site) -> bool:
    """Otherwise a folder or prefix has been put to another use, and nothing in it applies."""

    def marks(site: Site) -> set[object]:
        links = {(link.link_id, link.length_km) for link in site.links}
        return {*links, *(detector.detector_id for detector in site.detectors)}

    return not marks(one).isdisjoint(marks(other))


class Editions:
    def __init__(
        self,
        store: Store,
        regions: Regions,
        clock: str,
        last_archived: Callable[[], Regions | None] = lambda: None,
    ) -> None:
        """Release 0.1.0 stored no editions, and only its archive tells what its site was."""
        self._store, self._clock, self._last_archived = store, clock, last_archived
        self.own = Edition(regions, Packer(fingerprint(regions, clock)))
        self._registering = asyncio.Lock()
        self._known: dict[str, Edition] = {}

    async def register(self, edition: Edition) -> None:
        async with self._registering:
            while edition.fingerprint not in await self._store.names(stored.EDITIONS):
                with suppress(Fenced):  # Another worker may be doing the same.
                    await self._write(edition)

    async def _write(self, edition: Edition) -> None:
        value = StoredEdition(
            replace(edition.site, calibration={}, devices=()), edition.region_count, self._clock
        )
        packed = await asyncio.to_thread(edition.packer.pack, value)
        changes = {edition.fingerprint: packed}
        if not await self.with_region(edition.region_count - 1, stored_only=True):
            changes[stored.MOST_REGIONS] = edition.packer.pack(edition.region_count)
        await self._store.commit(stored.EDITIONS, await self._store.claim(stored.EDITIONS), changes)

    async def with_region(self, index: int, stored_only: bool = False) -> Edition | None:
        """Any edition that has such a region."""
        if index < self.own.region_count and not stored_only:
            return self.own
        ((packed,),) = await self._store.read({stored.EDITIONS: [stored.MOST_REGIONS]})
        try:
            if packed and index < unpack(packed, int, "The number of regions"):
                return await self.of(packed, "The number of regions")
        except Unusable:
            pass
        return None

    async def of(self, packed: bytes | None, name: str) -> Edition:
        """The edition that a value was written for."""
        return await self.get(written_for(packed, name), name)

    async def get(self, wanted: str, name: str) -> Edition:
        if wanted == self.own.fingerprint:
            return self.own
        if not (edition := self._known.pop(wanted, None)):
            ((packed,),) = await self._store.read({stored.EDITIONS: [wanted]})
            edition = await asyncio.to_thread(self._build, wanted, packed, name)
        self._known[wanted] = edition
        if len(self._known) > _MOST_IN_MEMORY:
            del self._known[next(iter(self._known))]
        return edition

    def _build(self, wanted: str, packed: bytes | None, name: str) -> Edition:
        reason = (
            f"{name} was written for another site or clock "
            f"(fingerprint {wanted}, not {self.own.fingerprint})"
        )
        if packed:
            found = unpack(packed, StoredEdition, f"The stored site {wanted}")
        elif (regions := self._last_archived()) and fingerprint(regions, self._clock) == wanted:
            found = StoredEdition(regions.grid.site, len(regions.regions), self._clock)
        else:
            raise UnknownEdition(reason)
        if found.clock != self._clock or not is_same_road(found.site, self.own.site):
            raise Unusable(reason)
        site = replace(found.site, calibration=self.own.site.calibration)
        return Edition(Regions(site, count=found.regions), Packer(wanted))
