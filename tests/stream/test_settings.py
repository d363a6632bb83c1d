"""Settings by flag, environment and file, and what a wrong one is told."""

import asyncio
import socket
import sqlite3

import pytest

from kinewave.api.server import _listen
from kinewave.errors import InputError
from kinewave.stream.backends.sqlite import Database, EmbeddedStore
from kinewave.stream.routing.batcher import Batcher
from kinewave.stream.service import Service
from kinewave.stream.settings import load_settings
from support.streaming import corridor


def test_a_flag_beats_the_environment_which_beats_the_file(tmp_path, monkeypatch):
    file = tmp_path / "kinewave.toml"
    file.write_text('port = 1\nwait_s = 1\nprefix = "filed"\n')
    monkeypatch.setenv("KINEWAVE_PORT", "2")
    monkeypatch.setenv("KINEWAVE_WAIT_S", "2")
    monkeypatch.setenv("KINEWAVE_READ_KEYS", "one, two")
    settings = load_settings(file, port=3, wait_s=None)
    assert (settings.port, settings.wait_s, settings.prefix) == (3, 2, "filed")
    assert [key.get_secret_value() for key in settings.read_keys] == ["one", "two"]


def test_the_wait_is_cut_to_the_limit_of_lateness_unless_it_is_set():
    assert load_settings().wait_s is None
    assert Batcher(60, None, 900).wait_s == 60
    assert Batcher(60, None, 30).wait_s == 30


@pytest.mark.parametrize(
    ("text", "environment", "flags", "message"),
    [
        ("prot = 1", {}, {}, "kinewave.toml: prot: there is no such setting"),
        ("port =", {}, {}, "kinewave.toml: not valid TOML"),
        ("", {"KINEWAVE_CLOCK": "sun"}, {}, "KINEWAVE_CLOCK: input should be 'wall' or 'data'"),
        ("", {}, {"max_late_s": -1}, "--max-late: input should be greater than or equal to 0"),
        ("", {}, {"max_late_s": 60, "wait_s": 61}, "wait_s cannot be longer than max_late_s"),
        ("", {}, {"kafka": "user:s3cret@localhost:9092"}, "kafka must be HOST:PORT"),
        ('kafka_password = ["s3cret"]', {}, {}, "kafka_password: input should be a valid string"),
        ('kafka_ca_file = "absent.pem"', {}, {}, "kafka_ca_file: there is no file absent.pem"),
        ("", {}, {"kafka": "localhost:9092"}, "--kafka and --redis go together"),
        ("", {}, {"role": "api"}, "--role api needs --kafka and --redis"),
        ("", {}, {"kafka": "localhost:1", "redis": "localhost:s3cret"}, "redis must be a URL"),
        ("", {}, {"kafka": "localhost:1", "redis": "redis://:s3cret/1@localhost"}, "percent-enc"),
    ],
)
def test_a_wrong_setting_is_named_without_its_value(
    tmp_path, monkeypatch, text, environment, flags, message
):
    file = tmp_path / "kinewave.toml"
    file.write_text(text)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message) as refused:
        Service(corridor(), load_settings(file, **flags))
    assert "s3cret" not in str(refused.value)


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"127.0.0.1:{port}: address already in use"):
            _listen(load_settings(port=port))


def test_a_data_folder_serves_one_process_and_one_format(tmp_path):
    database = Database(tmp_path)
    with pytest.raises(InputError, match="another kinewave is using it"):
        Database(tmp_path)
    database.close()
    connection = sqlite3.connect(database.path)
    connection.execute("PRAGMA user_version = 2")
    connection.close()
    with pytest.raises(InputError, match="format version 2, not 1"):
        Database(tmp_path)


def test_a_corrupt_database_is_kept_under_another_name(tmp_path, caplog):
    (tmp_path / "kinewave.sqlite").write_bytes(b"rubbish" * 1000)
    database = Database(tmp_path)
    assert asyncio.run(EmbeddedStore(database).read({"g": ["x"]})) == [[None]]
    database.close()
    (kept,) = tmp_path.glob("set-aside-*.sqlite")
    assert kept.read_bytes() == b"rubbish" * 1000
    assert kept.name in caplog.text
