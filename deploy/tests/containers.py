"""The image and its containers without an engine: a folder stands in for the root."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import yaml

from support.servers import free_ports, wait_until

PROJECT = Path(__file__).parents[2]
_PATHS = re.compile(r"(?<![\w/.])/(opt/kinewave|var/(lib|cache)/(kinewave|kafka)|site)\b")


def output_of(*command, **variables):
    done = subprocess.run(
        command, cwd=PROJECT, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def manifests(folder="deploy/kubernetes"):
    return list(yaml.safe_load_all(output_of("kubectl", "kustomize", folder)))


def read_stages():
    """The Dockerfile's stages, each a list of (instruction, the rest of its line)."""
    stages = []
    for line in (PROJECT / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        if line and not line.startswith("#"):
            instruction, _, rest = line.partition(" ")
            if instruction == "FROM":
                stages.append([])
            stages[-1].append((instruction, rest))
    return stages


class Image:
    def __init__(self, root):
        self.root = root
        self._build_stage, last_stage = read_stages()
        lines = dict(last_stage)
        self.environment = dict(word.split("=", 1) for word in shlex.split(lines["ENV"]))
        self.entrypoint, self.command, self.volumes = (
            json.loads(lines[name]) for name in ("ENTRYPOINT", "CMD", "VOLUME")
        )
        self.health_check = json.loads(lines["HEALTHCHECK"].partition("CMD")[2])
        self.user, self.port = lines["USER"], int(lines["EXPOSE"])

    def moved(self, text):
        """With a container's paths put under our root."""
        return _PATHS.sub(lambda path: f"{self.root}{path[0]}", text)

    def build(self, context):
        """Run the first stage's commands on only the files that it copies."""
        admitted = (PROJECT / ".dockerignore").read_text().split()
        for instruction, rest in self._build_stage:
            if instruction == "COPY":
                for name in rest.split()[:-1]:
                    assert f"!{name}" in admitted
                    copy = shutil.copytree if (PROJECT / name).is_dir() else shutil.copy
                    copy(PROJECT / name, context / name)
            elif instruction == "RUN":
                command = re.sub("^python", shlex.quote(sys.executable), self.moved(rest))
                subprocess.run(command, shell=True, cwd=context, check=True)

    def files_outside(self, folders):
        """With the times at which they were changed."""
        writable = tuple(f"{self.root}{folder}/" for folder in folders)
        files = (x for x in self.root.rglob("*") if not f"{x}/".startswith(writable))
        return {file: file.stat().st_mtime_ns for file in files if not file.is_dir()}


class Container:
    """One process, which gets nothing from our own environment.

    `addresses` replaces the names of other containers. It listens on loopback, on a free port.
    """

    def __init__(self, image, log, addresses, environment, command=None, entrypoint=None):
        self._image, self._log = image, log
        (self.port,) = free_ports(1)
        self._addresses = addresses | {f"127.0.0.1:{image.port}": f"127.0.0.1:{self.port}"}
        given = image.environment | environment
        given["PATH"] = given["PATH"].replace("$PATH", "/usr/bin:/bin")
        self._environment = {name: self._local(value) for name, value in given.items()}
        self._environment |= {"HOME": f"{image.root}/home", "TMPDIR": f"{image.root}/tmp"}
        words = [*(entrypoint or image.entrypoint), *(command or image.command)]
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [self._local(word) for word in words],
                env=self._environment
                | {"KINEWAVE_HOST": "127.0.0.1", "KINEWAVE_PORT": str(self.port)},
                cwd=image.root,
                stdout=file,
                stderr=subprocess.STDOUT,
            )
        # Other containers call it by a name or an address that is not loopback.
        self.http = httpx.Client(
            base_url=f"http://127.0.0.1:{self.port}",
            headers={"Host": f"container:{image.port}"},
            timeout=600,
            trust_env=False,
        )

    def _local(self, text):
        for name, address in self._addresses.items():
            text = text.replace(name, address)
        return self._image.moved(text)

    @property
    def log(self):
        return self._log.read_text()

    def execute(self, words):
        """Run another command inside, with the settings just as the files give them."""
        command = [self._local(word) for word in words]
        return subprocess.run(command, env=self._environment, cwd=self._image.root).returncode

    def wait_until(self, condition, what):
        def holds():
            assert self.process.poll() is None, self.log
            try:
                return condition()
            except httpx.ConnectError:
                return False

        return wait_until(holds, lambda: f"{what}\n{self.log}", timeout_s=1200)

    def wait_for(self, path):
        self.wait_until(lambda: self.http.get(path).is_success, path)

    def finish(self, timeout_s=1200):
        assert self.process.wait(timeout_s) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.http.close()
