"""Where tasks run: one after another, on threads, or on a Dask cluster."""

import logging
import sys
import types
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import chain, islice
from typing import Any, TypeVar

from tsfm_calib.core.limits import check_count, thread_count
from tsfm_calib.core.messages import InputError, Note, Option, names_flags, note, only_notes, worded_for_driver

Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_WORKERS = 1024
PATIENCE = 60  # seconds to wait for a cluster that has no worker
AHEAD = 4  # tasks sent out for each thread of the cluster
FRUGAL_THREADS = 4


@dataclass(frozen=True)
class Executor:
    """Runs tasks on a Dask `client` if there is one, and otherwise on `threads` of this process (None: all cores)."""

    threads: int | None = 1
    client: Any = None

    def __post_init__(self) -> None:
        thread_count(self.threads)

    @property
    def remote(self) -> bool:
        return self.client is not None

    def frugal(self) -> "Executor":
        """This executor for work that must fit in little memory, of which each thread takes its share."""
        return self if self.threads else replace(self, threads=min(thread_count(None), FRUGAL_THREADS))

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """The results in the order of the tasks, with few of them in memory at a time.

        A task whose worker dies is run again, so it must bear repeating. `function` is sent to a cluster once: bind
        what all tasks share to it with `functools.partial`.
        """
        if self.remote:
            return self._on_cluster(function, iter(tasks))
        return _on_threads(function, iter(tasks), thread_count(self.threads))

    def _on_cluster(self, function: Callable[[Task], Result], tasks: Iterator[Task]) -> Iterator[Result]:
        import cloudpickle

        try:
            packed = cloudpickle.dumps(function)
        except Exception as error:
            raise InputError(
                f"The model or method cannot be sent to the workers ({error}). Give it as module:name."
            ) from None
        # As a task and not as scattered data, since only a task outlives every worker that held its result.
        shared = self._submit(cloudpickle.loads, packed)
        sent = deque[Any]()
        said = set()
        ahead = AHEAD * max(sum(self.client.nthreads().values()), 1)
        try:
            while True:
                sent.extend(
                    self._submit(_reporting, shared, _SentTask(task)) for task in islice(tasks, ahead - len(sent))
                )
                if not sent:
                    return
                result, notes, refusal = self._outcome(sent.popleft())
                for new in (one for one in notes if one not in said):
                    said.add(new)
                    note(*new.text.splitlines(), kind=new.kind)
                if refusal is not None:
                    raise refusal
                yield result
        finally:
            with suppress(Exception):  # the cluster may be gone
                self.client.cancel([*sent, shared])

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False)

    def _outcome(self, future: Any) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=PATIENCE)
            except TimeoutError:
                _await_worker(self.client)
            except KilledWorker:
                raise InputError(
                    f"One task killed several workers in turn, most likely for lack of memory. {_less_memory()}"
                ) from None
            except CancelledError:
                raise InputError("The cluster's scheduler went away. Start it, and run the command again.") from None
            except ImportError as error:
                raise InputError(
                    f"A worker cannot import what it needs ({error}). Install the same packages there as here."
                ) from None


SERIAL = Executor()


@contextmanager
def open_executor(workers: int | None = None, scheduler: Any = None, threads: int | None = 1) -> Iterator[Executor]:
    """An executor on `workers` new local processes, on the cluster of an address or a `Client`, or on `threads`."""
    local = Executor(threads)
    if workers is None and scheduler is None:
        yield local
        return
    if workers is not None and scheduler is not None:
        raise InputError(
            f"{Option('workers')} starts a cluster, and {Option('scheduler')} uses one that exists: give only one of "
            "them."
        )
    if workers is not None:
        check_count(Option("workers").name, workers, MAX_WORKERS)
    if find_spec("distributed") is None:
        raise InputError(
            f"{Option('workers')} and {Option('scheduler')} need the extra tsfm-calib[dask]. "
            "Run: pip install 'dask[distributed]'"
        )
    with ExitStack() as stack:
        client = _connected(scheduler, stack) if workers is None else _started(workers, stack)
        _await_worker(client)
        yield replace(local, client=client)


def worker_number() -> int:
    """The place of this process in a local cluster, by which it picks its GPU. Anywhere else it is 0."""
    with suppress(KeyError, ValueError):
        return int(sys.modules["distributed"].get_worker().name)
    return 0


def _less_memory() -> str:
    return f"Run fewer {Option('workers')}, or give each more memory."


def _await_worker(client: Any) -> None:
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
    except TimeoutError:
        if client.scheduler_info()["workers"]:  # only those that are running are waited for
            raise InputError(
                "Every worker has paused for lack of memory. Start them with a larger `dask worker --memory-limit`."
            ) from None
        raise InputError(f"The cluster has had no worker for {PATIENCE} s. Start one with `dask worker`.") from None


def _started(workers: int, stack: ExitStack) -> Any:
    from distributed import Client, LocalCluster

    # A spawned process runs the main script again if it can find it, and few scripts guard against that.
    stack.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
    sys.modules["__main__"] = types.ModuleType("__main__")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    # Dask would pause a worker for good near its share of the memory, as a loaded model is never freed.
    limits = {"threads_per_worker": 1, "memory_limit": 0}
    cluster = LocalCluster(n_workers=workers, silence_logs=logging.CRITICAL, **limits, **local)
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _connected(scheduler: Any, stack: ExitStack) -> Any:
    from distributed import Client
    from distributed.comm import resolve_address

    if isinstance(scheduler, Client):
        return scheduler
    try:
        if isinstance(scheduler, str):
            resolve_address(scheduler)  # a client that is given a malformed address hangs as it closes
        return stack.enter_context(Client(scheduler, timeout=10, set_as_default=False))
    except (OSError, TypeError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {scheduler}. Give the address that `dask scheduler` prints, such as "
            "tcp://127.0.0.1:8786."
        ) from None


class _SentTask:
    """A task as it is sent. This keeps Dask from looking into one that is a tuple or a list."""

    def __init__(self, task: Any) -> None:
        self.task = task
        self.names_flags = names_flags()


def _reporting(function: Callable[[Any], Any], envelope: _SentTask) -> tuple[Any, list[Note], Exception | None]:
    """Run a task on a worker. Its notes and its refusal are for the user, who is at the driver."""
    notes = []

    def held_back(said: Note) -> bool:
        notes.append(said)
        return False

    with only_notes(held_back), worded_for_driver(flags=envelope.names_flags):
        try:
            return function(envelope.task), notes, None
        except (InputError, OSError) as error:
            return None, notes, error
        except MemoryError:
            return None, notes, InputError(f"A worker ran out of memory. {_less_memory()}")


def made_ahead(items: Iterator[Result]) -> Iterator[Result]:
    """`items`, each made by another thread while the one before is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(list, islice(items, 1))
        while ready := coming.result():
            coming = pool.submit(list, islice(items, 1))
            yield ready.pop()


def _on_threads(function: Callable[[Task], Result], tasks: Iterator[Task], threads: int) -> Iterator[Result]:
    first = list(islice(tasks, 2 if threads > 1 else 0))
    if len(first) < 2:
        yield from map(function, chain(first, tasks))
        return
    pool = ThreadPoolExecutor(threads)
    running = deque[Future[Result]]()
    try:
        for task in chain(first, tasks):
            running.append(pool.submit(function, task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
