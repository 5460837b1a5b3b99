"""Running points on this machine, in worker processes."""

import itertools
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager

from experiments.sweeps.grid import Point
from experiments.sweeps.rows import Row
from experiments.sweeps.worker import Worker

Runner = Callable[[Iterable[tuple[int, Point]]], Iterator[tuple[int, Row]]]
"""Takes numbered points, only a few ahead of the work, and yields their rows as they end."""


@contextmanager
def processes(task: bytes, count: int, threads: int) -> Iterator[Runner]:
    workers = [Worker(task, threads) for _ in range(count)]
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def compute(number: int, point: Point) -> tuple[int, Row]:
        worker = idle.get()
        try:
            return number, worker.compute(point)
        finally:
            idle.put(worker)

    def run(points: Iterable[tuple[int, Point]]) -> Iterator[tuple[int, Row]]:
        submitted = (pool.submit(compute, *numbered) for numbered in points)
        running = set(itertools.islice(submitted, 2 * count))
        while running:
            ended, running = wait(running, timeout=1, return_when=FIRST_COMPLETED)
            running.update(itertools.islice(submitted, len(ended)))
            yield from (future.result() for future in ended)

    with ThreadPoolExecutor(count) as pool:
        try:
            yield run
        finally:
            for worker in workers:
                worker.close()
