"""Celery on its defaults, as broker and result store. Usage: celery_app.py URL worker|producer"""

import sys
import time

from celery import Celery
from feed import feed, say

url, role = sys.argv[1:]
app = Celery("jobs", broker=url, backend=url)


@app.task(name="job")
def job(number: int) -> None:
    time.sleep(0.2)
    say(f"ran {number}")


if role == "worker":
    app.worker_main(["worker", "--concurrency=2"])
else:
    feed(job.delay, 0.1)
