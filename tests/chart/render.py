"""Prints manifests as a JSON list, once they have passed the Kubernetes schemas.

    render.py CHART VALUES_AS_JSON    lints the chart, and renders a release named "redis"
    render.py FILE.yaml
"""

import json
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import yaml

# The oldest that the chart allows, and a recent one.
KUBERNETES_VERSIONS = ["1.30", "1.37"]


def helm(values: str, *arguments: str) -> str:
    command = ["helm", *arguments, "--kube-version", KUBERNETES_VERSIONS[0], "--values", "-"]
    result = subprocess.run(command, input=values, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        sys.exit(result.stdout + result.stderr)
    return result.stdout


def render(path: str, values: str) -> str:
    helm(values, "lint", "--strict", path)
    return helm(values, "template", "redis", path, "--namespace", "shop")


def main(path: str, values: str | None = None) -> None:
    text = Path(path).read_text() if values is None else render(path, values)
    manifests = [manifest for manifest in yaml.safe_load_all(text) if manifest]
    for manifest in manifests:
        for version in KUBERNETES_VERSIONS:
            kubernetes_validate.validate(manifest, version, strict=True)
    json.dump(manifests, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
