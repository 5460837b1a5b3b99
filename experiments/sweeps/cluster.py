"""Running points on dask.distributed.

Each of a Dask worker's threads drives a process of its own, as on one machine. So points run side by side in spite
of the interpreter's lock, each on its share of the cores, and one that crashes does not take the Dask worker with it.
"""

import contextlib
import itertools
import threading
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from experiments.sweeps.grid import Point
from experiments.sweeps.local import Runner
from experiments.sweeps.rows import Row, failed
from experiments.sweeps.worker import Worker
from mdp import InputError

_CONNECT_SECONDS = 10
_MOST_SWEEPS = 3
_workers: dict[int, dict[str, Worker]] = {}
"""On a Dask worker: for each thread, a process for each of the last few sweeps, since several may share a cluster."""


@contextlib.contextmanager
def cluster(task: bytes, address: str, threads: int) -> Iterator[Runner]:
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install sojourn with its extra, "sojourn[cluster]"') from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}; give the address that it printed") from None
    sweep = uuid.uuid4().hex

    def run(points: Iterable[tuple[int, Point]]) -> Iterator[tuple[int, Row]]:
        numbers: dict[Any, int] = {}
        running, points = distributed.as_completed(loop=client.loop), iter(points)
        for count in itertools.count():
            if count % 50 == 0:  # workers come and go
                ahead = 16 + 3 * sum(client.nthreads().values())
            for number, point in itertools.islice(points, max(ahead - len(numbers), 0)):
                future = client.submit(_compute, sweep, shared, threads, _Sealed(point), pure=False)
                numbers[future] = number
                running.add(future)
            if not numbers:
                return
            future = next(running)
            try:
                yield numbers[future], future.result()
            except distributed.KilledWorker:
                yield numbers[future], failed("several Dask workers died on this point; it may need more memory")
            del numbers[future]

    with client:
        if not client.nthreads():
            warnings.warn(f"waiting for a worker; start one with `dask worker {address}`", stacklevel=2)
        # A computed value and not a scattered one, so that Dask can make it again if the worker that holds it dies.
        shared = client.submit(bytes, task, key=f"sojourn-{sweep}")
        try:
            yield run
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
            raise ConnectionError(f"the connection to the scheduler at {address} was lost") from None
        finally:
            if client.status == "running":
                with contextlib.suppress(OSError):
                    client.run(_release, sweep, on_error="ignore")


class _Sealed:
    """Keeps Dask from reading a point's text and tuples as keys and tasks."""

    def __init__(self, point: Point) -> None:
        self.point = point


def _compute(sweep: str, task: bytes, threads: int, sealed: _Sealed) -> Row:
    own = _workers.setdefault(threading.get_ident(), {})
    worker = own[sweep] = own.pop(sweep, None) or Worker(task, threads)
    for stale in list(own)[:-_MOST_SWEEPS]:
        _release(stale, own)
    return worker.compute(sealed.point)


def _release(sweep: str, *among: dict[str, Worker]) -> None:
    for own in among or list(_workers.values()):
        if worker := own.pop(sweep, None):
            worker.close()
