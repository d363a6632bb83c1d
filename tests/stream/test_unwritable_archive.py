"""A worker says at its start that it cannot write the archive, and how to mend that."""

import asyncio
import errno
import tempfile

import pytest

from support.streaming import START_S, corridor, readings, running

pytestmark = pytest.mark.usefixtures("brisk")


def errors_of_a_first_step(caplog, **settings):
    async def estimate():
        async with running(corridor(), **settings) as service:
            await service.intake.submit_records(readings(range(3)))
            await service.comes_to(START_S + 120)

    asyncio.run(estimate())
    return [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]


def test_a_volume_that_belongs_to_another_user(tmp_path, monkeypatch, caplog):
    def refuse(dir):  # The tests may run as root, whom no folder refuses.
        assert dir == tmp_path
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    (error,) = errors_of_a_first_step(caplog, data=tmp_path)
    assert f"{tmp_path / 'archive'} cannot be written (Permission denied)" in error
    assert "chown 10001:10001" in error and "fsGroup" in error


def test_a_file_in_place_of_a_folder(tmp_path, caplog):
    (tmp_path / "volume").touch()
    (error,) = errors_of_a_first_step(caplog, data=tmp_path, archive=tmp_path / "volume/archive")
    assert "cannot be written (Not a directory). Mend its disk" in error


def test_an_archive_that_is_yet_to_be_made_is_no_fault(tmp_path, caplog):
    assert errors_of_a_first_step(caplog, data=tmp_path, archive=tmp_path / "new/archive") == []
