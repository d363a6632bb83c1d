"""The second process of a replay. Each case has an interpreter of its own, where it can fork."""

import subprocess
import sys

import pytest

from kinewave.errors import InputError
from kinewave_replay.player.beside import Beside

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
START = """
import os, signal
from kinewave.errors import InputError
from kinewave_replay.player.beside import Beside

def consume(items):
    total = 0
    try:
        for item in items:
            total += len(item)
            if total > 3e6:
                {fault}
    finally:
        print("tidied", flush=True)
    return total, os.getpid()

def items():
    yield from [bytes(1_000_000)] * 30
    {end}

with Beside(consume) as beside:
    total, pid = beside.run(items())
print(total, pid != os.getpid())
"""


@linux
@pytest.mark.parametrize(
    ("fault", "end", "printed", "error"),
    [
        ("pass", "pass", "tidied\n30000000 True\n", ""),
        ("raise InputError('too much')", "pass", "tidied\n", "InputError: too much"),
        ("os.kill(os.getpid(), 9)", "pass", "", "ended with status -9"),
        ("pass", "raise KeyboardInterrupt", "tidied\n", "KeyboardInterrupt"),
        ("pass", "os.kill(os.getpid(), signal.SIGKILL)", "tidied\n", ""),
    ],
    ids=["sound", "it fails", "it is killed", "interrupted", "its parent is killed"],
)
def test_neither_process_outlives_or_waits_for_the_other(fault, end, printed, error):
    code = START.format(fault=fault, end=end)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout == printed
    assert error in done.stderr


def test_beside_other_threads_it_is_a_thread_with_the_same_answers(monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: 2)
    seen = []
    with Beside(lambda items: seen.extend(items) or len(seen)) as beside:
        assert beside.run(range(100)) == 100
    assert seen == list(range(100))

    def refuse(items):
        raise InputError(f"not {next(items)}")

    with pytest.raises(InputError, match="not 0"), Beside(refuse) as beside:
        beside.run(range(100))
