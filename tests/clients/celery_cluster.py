"""Celery with the settings that docs/cluster.md gives. Usage: celery_cluster.py URL [worker]"""

import sys

from celery import Celery, chord
from rounds import reported, tokens

url, *role = sys.argv[1:]
app = Celery("jobs", broker=url, backend=url)
app.conf.broker_transport_options = {"global_keyprefix": "{celery}"}
app.conf.result_backend_transport_options = {"global_keyprefix": "{celery}"}


@app.task(name="reverse")
def reverse(text: str) -> str:
    return text[::-1]


@app.task(name="join")
def join(parts: list[str]) -> str:
    return "".join(parts)


if role == ["worker"]:
    app.worker_main(["worker", "--concurrency=2"])
else:
    for token in tokens():
        with reported():
            # A chord is what makes the result store use several keys in one transaction.
            result = chord([reverse.s(token), reverse.s("!")])(join.s())
            assert result.get(timeout=45) == token[::-1] + "!"
