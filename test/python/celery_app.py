"""A Celery application with the proxy as broker and result store. Run as a script, it sends tasks to its worker."""
import os

from celery import Celery, chord

url = f"redis://127.0.0.1:{os.environ['PROXY_PORT']}/0"
app = Celery("celery_app", broker=url, backend=url)


@app.task(name="add")
def add(x, y):
    return x + y


@app.task(name="total")
def total(numbers):
    return sum(numbers)


if __name__ == "__main__":
    # Each priority is a list of its own, so the worker waits on several servers at once.
    results = [add.apply_async((n, n), priority=n) for n in range(10)]
    assert [result.get(timeout=40) for result in results] == [2 * n for n in range(10)]
    assert (add.s(1, 2) | add.s(3))().get(timeout=40) == 6
    assert chord(add.s(n, 1) for n in range(5))(total.s()).get(timeout=40) == 15
    assert len(app.control.ping(timeout=20, limit=1)) == 1
    print("done")
