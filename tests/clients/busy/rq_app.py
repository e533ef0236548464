"""RQ on its defaults. Usage: rq_app.py URL worker|producer"""

import sys
import time

from feed import feed, say
from redis import Redis
from rq import Queue, Worker


def job(number: int) -> None:
    time.sleep(0.2)
    say(f"ran {number}")


if __name__ == "__main__":
    url, role = sys.argv[1:]
    connection = Redis.from_url(url)
    if role == "worker":
        Worker(["default"], connection=connection).work()
    else:
        queue = Queue(connection=connection)
        feed(lambda number: queue.enqueue("rq_app.job", number), 0.3)
