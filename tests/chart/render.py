"""Prints manifests as a JSON list, once they have passed the Kubernetes schemas.

    render.py CHART VALUES_AS_JSON    lints the chart, and renders a release named "redis"
    render.py FILE.yaml
"""

import json
import sys
from pathlib import Path

import helm_python as helm
import kubernetes_validate
import yaml

# The oldest that the chart allows, and a recent one.
KUBERNETES_VERSIONS = ["1.30", "1.37"]


def render(path: str, values: dict) -> list[str]:
    errors = helm.lint(path, values, strict=True)["errors"]
    if errors:
        sys.exit("\n".join(errors))
    with helm.Chart.load(path) as chart:
        chart.validate_schema(values)
        files = chart.render(values, name="redis", namespace="shop")
    return [text for name, text in sorted(files.items()) if name.endswith(".yaml")]


def main(path: str, values: str | None = None) -> None:
    texts = [Path(path).read_text()] if values is None else render(path, json.loads(values))
    manifests = [manifest for text in texts for manifest in yaml.safe_load_all(text) if manifest]
    for manifest in manifests:
        for version in KUBERNETES_VERSIONS:
            kubernetes_validate.validate(manifest, version, strict=True)
    json.dump(manifests, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
