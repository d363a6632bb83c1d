"""One image for a whole run, so that it is installed and its kernels are compiled once."""

import itertools
import shutil
from contextlib import ExitStack

import pytest
from containers import Container, Image


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    built = Image(tmp_path_factory.mktemp("root"))
    built.build(tmp_path_factory.mktemp("context"))
    return built


@pytest.fixture
def start(image, tmp_path):
    """Starts containers, and afterwards checks that they wrote only to the image's volumes."""
    for folder in ("/var/lib/kinewave", "/site"):
        shutil.rmtree(image.moved(folder), ignore_errors=True)
    for folder in image.volumes:
        (image.root / folder.lstrip("/")).mkdir(parents=True, exist_ok=True)
    not_root = [*image.volumes, "/site"]
    before, numbers = image.files_outside(not_root), itertools.count()
    with ExitStack() as running:

        def start_one(*how, **more):
            container = Container(image, tmp_path / f"{next(numbers)}.log", *how, **more)
            running.callback(container.kill)
            return container

        yield start_one
    assert image.files_outside(not_root) == before
    assert list(image.root.glob("var/cache/kinewave/**/*.nbi")), "the kernels are cached"
