"""History without the records that corrections replace, in any order and in bounded memory.

The last file may correct the first, so all of it waits on disk until everything has been read.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import IO, NamedTuple

import msgspec
import pyarrow as pa

from kinewave.feeds.records import Event, Measurement, Record, current
from kinewave.writing.temporary import append, temporary_file

_BLOCK_RECORDS = 20_000
_SLOT_S = 900  # The records of one slot are in memory together.


class _Block(NamedTuple):
    start: int
    packed_bytes: int
    plain_bytes: int


def corrected(records: Iterable[Record]) -> Iterator[Measurement]:
    """The measurements keep their order, but for the slots with a correction, which come last."""
    measurements = (x for x in records if not isinstance(x, Event))
    with temporary_file() as file:
        blocks: list[_Block] = []
        revised: dict[float, list[_Block]] = {}  # by slot
        while some := list(islice(measurements, _BLOCK_RECORDS)):
            blocks.append(_write(file, some))
            revised |= {x.time_s // _SLOT_S: [] for x in some if x.revision}
        for block in blocks:
            by_slot = defaultdict(list)
            for record in _read(file, block):
                if revised and (slot := record.time_s // _SLOT_S) in revised:
                    by_slot[slot].append(record)
                else:
                    yield record
            for slot, some in by_slot.items():
                revised[slot].append(_write(file, some))
        for slot in sorted(revised):
            yield from current(chain.from_iterable(_read(file, x) for x in revised[slot]))


def _write(file: IO[bytes], records: list[Measurement]) -> _Block:
    plain = msgspec.msgpack.encode(records, enc_hook=float)  # for NumPy's numbers
    packed = pa.compress(plain, "zstd", asbytes=True)
    return _Block(append(file, packed), len(packed), len(plain))


def _read(file: IO[bytes], block: _Block) -> list[Measurement]:
    file.seek(block.start)
    plain = pa.decompress(file.read(block.packed_bytes), block.plain_bytes, "zstd")
    return msgspec.msgpack.decode(plain, type=list[Measurement])
