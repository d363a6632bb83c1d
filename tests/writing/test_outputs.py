"""Links, modes, pipes, and what a killed process leaves."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from kinewave.writing.drafts import draft_in, remove_abandoned
from kinewave.writing.outputs import is_new_or_empty, write_file, writing_into


def write_by_folder(path, content):
    with writing_into(path.parent) as draft:
        (draft / path.name).write_bytes(content)


@pytest.mark.parametrize("write", [write_file, write_by_folder])
def test_a_link_a_mode_and_a_pipe_stay_what_they_are(tmp_path, write):
    link, target, pipe = (tmp_path / name for name in ("link", "target", "pipe"))
    link.symlink_to("target")
    write(link, b"first")
    target.chmod(0o640)
    write(link, b"second")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == (b"second", 0o640)

    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe, b"third")
        assert reader.read() == b"third"
    assert sorted(tmp_path.iterdir()) == [link, pipe, target]


def test_the_standard_output_is_written_in_its_turn_even_if_it_is_a_file(capfd):
    print("before")
    write_file(Path("/dev/stdout"), b"content\n")
    print("after")
    assert capfd.readouterr().out == "before\ncontent\nafter\n"


def test_a_file_that_is_mounted_by_itself_is_overwritten(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EBUSY, "")

    (path := tmp_path / "report").write_bytes(b"earlier")
    monkeypatch.setattr(Path, "replace", refuse)
    write_file(path, b"new")
    assert path.read_bytes() == b"new"


def test_a_draft_goes_once_its_process_is_dead(tmp_path):
    script = (
        "import pathlib, sys; from kinewave.writing.outputs import writing_into\n"
        "with writing_into(pathlib.Path(sys.argv[1])) as draft:\n"
        "    (draft / 'half').touch(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as process:
        process.stdout.readline()
        for path in tmp_path.rglob("*"):
            os.utime(path, (0, 0))
        assert not is_new_or_empty(tmp_path)
        process.kill()
    [holder] = tmp_path.iterdir()
    holder.touch()
    with draft_in(tmp_path):
        assert not holder.exists()


def test_a_draft_of_another_machine_or_release_goes_when_it_has_long_been_still(tmp_path):
    theirs, users = tmp_path / f".unfinished-{'0' * 32}", tmp_path / ".unfinished-notes"
    for folder in (theirs, users):
        folder.mkdir()
        (folder / "lock").write_text("another machine")
        os.utime(folder, (0, 0))
    remove_abandoned(tmp_path)
    assert theirs.exists()
    for folder in (theirs, users):
        os.utime(folder / "lock", (0, 0))
    remove_abandoned(tmp_path)
    assert list(tmp_path.iterdir()) == [users]
