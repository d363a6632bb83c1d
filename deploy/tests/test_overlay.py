"""The optional parts of the manifests, in an overlay as a user would write it."""

import os

import yaml
from containers import PROJECT, manifests, output_of


def test_a_component_gives_the_archive_to_the_workers_user(tmp_path):
    base = os.path.relpath(PROJECT / "deploy/kubernetes", tmp_path)
    overlay = {"resources": [base], "components": [f"{base}/chown-archive"]}
    overlay["images"] = [{"name": "kinewave", "newName": "ours/kinewave", "newTag": "7"}]
    (tmp_path / "kustomization.yaml").write_text(yaml.safe_dump(overlay))
    objects = manifests(tmp_path)
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(objects))
    output_of("kubernetes-validate", "--strict", "--quiet", tmp_path / "all.yaml")

    deployments = {x["metadata"]["name"]: x for x in objects if x["kind"] == "Deployment"}
    pod = deployments["kinewave-worker"]["spec"]["template"]["spec"]
    [first], [worker] = pod["initContainers"], pod["containers"]
    [mount] = first["volumeMounts"]
    owner = "{runAsUser}:{runAsGroup}".format(**pod["securityContext"])
    assert first["command"] == ["chown", owner, mount["mountPath"]]
    assert mount in worker["volumeMounts"]
    assert first["image"] == worker["image"] == "ours/kinewave:7"
