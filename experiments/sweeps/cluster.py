"""Running points on dask.distributed.

Each of a Dask worker's threads drives a process of its own, as on one machine. So points run side by side in spite
of the interpreter's lock, each on its share of the cores, and one that crashes does not take the Dask worker with it.
"""

import itertools
import logging
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle

from experiments.sweeps.grid import Point
from experiments.sweeps.local import Runner
from experiments.sweeps.rows import Row, failed
from experiments.sweeps.worker import Worker
from mdp import InputError

_CONNECT_SECONDS = 10
_MOST_SWEEPS = 3
_workers: dict[int, dict[str, Worker]] = {}
"""On a Dask worker: for each thread, a process for each of the last few sweeps, since several may share a cluster."""


@contextmanager
def cluster(task: bytes, address: str, threads: int) -> Iterator[Runner]:
    sweep = uuid.uuid4().hex
    with _connected(address) as client:
        if not client.nthreads():
            warnings.warn(f"waiting for a worker; start one with `dask worker {address}`", stacklevel=2)
        # A computed value and not a scattered one, so that Dask can make it again if the worker that holds it dies.
        shared = client.submit(bytes, task, key=f"sojourn-{sweep}")

        def submit(point: Point) -> Any:
            # As bytes, since Dask would read a point's text and tuples as keys and tasks.
            return client.submit(_compute, sweep, shared, threads, cloudpickle.dumps(point), pure=False)

        try:
            yield lambda points: _run(client, submit, points)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.run(_release, sweep, on_error="ignore")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask; install sojourn with its extra, "sojourn[cluster]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}; give the address that it printed") from None
    try:
        yield client
    finally:
        # Closing while Dask tries to reconnect makes it log a traceback, which adds nothing to our own message.
        logging.getLogger("distributed.client").disabled = True
        client.close()
        logging.getLogger("distributed.client").disabled = False


def _run(client: Any, submit: Callable[[Point], Any], points: Iterable[tuple[int, Point]]) -> Iterator[tuple[int, Row]]:
    from distributed import KilledWorker, as_completed

    numbers: dict[Any, int] = {}
    running, points = as_completed(loop=client.loop), iter(points)
    for count in itertools.count():
        try:
            if count % 50 == 0:  # workers come and go
                ahead = 16 + 3 * sum(client.nthreads().values())
            for number, point in itertools.islice(points, max(ahead - len(numbers), 0)):
                numbers[future := submit(point)] = number
                running.add(future)
            if not numbers:
                return
            row = (future := next(running)).result()
        except KilledWorker:
            row = failed("several Dask workers died on this point; it may need more memory than they have")
        except Exception as error:
            if isinstance(error, CancelledError) or client.status != "running":
                raise ConnectionError("the connection to the Dask scheduler was lost") from None
            raise
        yield numbers.pop(future), row


def _compute(sweep: str, task: bytes, threads: int, point: bytes) -> Row:
    own = _workers.setdefault(threading.get_ident(), {})
    own[sweep] = worker = own.pop(sweep) if sweep in own else Worker(task, threads)  # the latest goes last
    for stale in list(own)[:-_MOST_SWEEPS]:
        own.pop(stale).close()
    return worker.compute(pickle.loads(point))


def _release(sweep: str) -> None:
    for own in list(_workers.values()):
        if sweep in own:
            own.pop(sweep).close()
