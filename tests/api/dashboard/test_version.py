"""The release's number is the same wherever it is shown."""

from pathlib import Path

import yaml
from playwright.sync_api import expect

from kinewave import __version__
from support.api import running
from support.dashboard import STRIP, dashboard


def test_the_status_the_metrics_the_screen_and_the_manifests_name_the_release(browser, tmp_path):
    manifest = Path(__file__).parents[3] / "deploy/kubernetes/kustomization.yaml"
    assert [x["newTag"] for x in yaml.safe_load(manifest.read_text())["images"]] == [__version__]
    with running(STRIP, tmp_path) as api, dashboard(browser, api) as page:
        assert api.json("/v1/status")["version"] == __version__
        assert api.metric(f'kinewave_build_info{{version="{__version__}"}}') == 1
        page.goto(page.home)
        expect(page.locator("#version")).to_have_text(__version__)
