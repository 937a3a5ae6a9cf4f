"""Runs work that releases the GIL on as many threads as torch is given.

A plain pool is used because Numba's own is not safe across the forks of a DataLoader.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from queue import Empty, SimpleQueue
from typing import TypeVar

import torch

Item = TypeVar("Item")


@cache
def _pool(process_id: int, size: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits the object but not its threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="islet")


def run_all(work: Callable[[Item], None], items: Iterable[Item]) -> None:
    """Call ``work`` on every item. Each thread takes the next item when it is free."""
    queue: SimpleQueue[Item] = SimpleQueue()
    for item in items:
        queue.put(item)

    def drain() -> None:
        while True:
            try:
                item = queue.get_nowait()
            except Empty:
                return
            work(item)

    threads = torch.get_num_threads()
    helpers = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(min(threads, queue.qsize()) - 1)]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
