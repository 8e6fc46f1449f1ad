"""Executors, which run work items in this process or on Dask. Dask is imported on first use."""

import contextlib
import functools
import io
import itertools
import logging
import pickle
import queue
import random
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from types import FunctionType, LazyImportType, ModuleType
from typing import Any, NamedTuple, NoReturn, Protocol
lazy import uuid

import cloudpickle
lazy import distributed
lazy import psutil
lazy from distributed.comm.core import CommClosedError

from gym_bincover.errors import (
    BinCoverError,
    InputError,
    format_exception,
    format_value,
    require_extra,
)
from gym_bincover.utils.introspection import (
    is_user_module,
    resolve_function_imports,
    resolve_module_imports,
)
from gym_bincover.utils.parsing import parse_integer
from gym_bincover.utils.version import __version__
lazy from gym_bincover.utils import concurrency

type Scheduler = str | distributed.Client  # evaluated lazily, so Dask is not imported

_LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_SECONDS = 8
_RESTART_TIMEOUT_SECONDS = 120
# Enough to keep each thread busy, and few enough to bound the client's memory.
_MAX_FUTURES_PER_THREAD = 4


class ClusterError(BinCoverError, RuntimeError):
    """The scheduler or a worker cannot be used."""


class WorkerFailure(NamedTuple):
    """Replaces the result of a work item that killed its worker on every attempt."""

    cause: str


class Executor(Protocol):
    def run[T, R](
        self,
        function: Callable[..., R],
        jobs: Sequence[Any],
        work_items: Iterable[tuple[int, T]],
        split: Callable[[T], Iterable[T]] = ...,
    ) -> Iterator[tuple[T, R | WorkerFailure]]:
        """Yield `(item, function(jobs[index], item))` for each `(index, item)`, in any order.

        If an item kills its worker, each element of `split(item)` is retried separately.
        """


class SerialExecutor:
    """Runs the work items in this process, in order."""

    def run[T, R](
        self,
        function: Callable[..., R],
        jobs: Sequence[Any],
        work_items: Iterable[tuple[int, T]],
        split: Callable[[T], Iterable[T]] = lambda item: [item],
    ) -> Iterator[tuple[T, R | WorkerFailure]]:
        for index, item in work_items:
            yield item, function(jobs[index], item)


def make_executor(
    workers: int | None, scheduler: object
) -> contextlib.AbstractContextManager[Executor]:
    """Validate the arguments now, and return a context manager that starts the executor."""
    if workers is None and scheduler is None:
        return contextlib.nullcontext(SerialExecutor())
    if workers is not None and scheduler is not None:
        raise InputError("give workers or scheduler, not both.")
    n_workers = None if workers is None else parse_integer(workers, "workers")
    require_extra("cluster", "running on workers or a scheduler", "dask", "distributed")
    return _connect_to_scheduler(scheduler) if n_workers is None else _start_cluster(n_workers)


class DaskExecutor:
    """Runs the work items on a Dask client.

    Args:
        client: The client.
        interrupted: An event that Ctrl-C sets.
        check_workers: Called periodically while waiting for a result. It may raise.
    """

    def __init__(
        self,
        client: distributed.Client,
        interrupted: threading.Event,
        check_workers: Callable[[], None] = lambda: None,
    ) -> None:
        self._client = client
        self._interrupted = interrupted
        self._check_workers = check_workers
        self._address = getattr(client.scheduler, "address", "the scheduler")

    def run[T, R](
        self,
        function: Callable[..., R],
        jobs: Sequence[Any],
        work_items: Iterable[tuple[int, T]],
        split: Callable[[T], Iterable[T]] = lambda item: [item],
    ) -> Iterator[tuple[T, R | WorkerFailure]]:
        pending = iter(work_items)
        run_items = functools.partial(self._run_until_worker_dies, function, jobs)
        failure = WorkerFailure("the worker process died each time that it ran this block")
        is_crash_reproducible = False  # whether some item has killed a worker twice
        try:
            self._check_versions()
            # A dead worker loses all of its items, so each is retried alone to find the cause.
            while lost_items := (yield from run_items(pending)):
                for index, item in lost_items:
                    if is_crash_reproducible or (yield from run_items(iter([(index, item)]))):
                        is_crash_reproducible = True
                        for subitem in split(item):
                            if (yield from run_items(iter([(index, subitem)]))):
                                yield subitem, failure
        except CancelledError, CommClosedError, distributed.client.ClosedClientError:
            raise ClusterError(
                f"lost the connection to the Dask scheduler at {self._address}."
            ) from None

    def _check_versions(self) -> None:
        responses = self._client.run(_make_worker_function(__version__))
        for address, (version, _) in responses.items():
            _check_version(version, f"the worker {address}")
        if not responses:
            print(f"Waiting for a worker to join {self._address}.", file=sys.stderr)

    def _run_until_worker_dies[T, R](
        self, function: Callable[..., R], jobs: Sequence[Any], work_items: Iterator[tuple[int, T]]
    ) -> Generator[tuple[T, R], None, list[tuple[int, T]]]:
        """Yield results, and return the lost items. Nothing is submitted after a worker dies."""
        client = self._client
        worker_function = _make_worker_function(__version__)
        job_futures: dict[int, Any] = {}  # holds only the current job
        running: dict[Any, tuple[int, T]] = {}
        lost_items: list[tuple[int, T]] = []
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            for iteration in itertools.count():
                if iteration % 8 == 0:  # workers may join or leave
                    max_running = _MAX_FUTURES_PER_THREAD * max(sum(client.nthreads().values()), 1)
                n_free = 0 if lost_items else max(max_running - len(running), 0)
                for index, item in itertools.islice(work_items, n_free):
                    if index not in job_futures:
                        job_futures = {index: self._upload((function, jobs[index]))}
                    arguments = job_futures[index], pickle.dumps(item)
                    future = client.submit(worker_function, *arguments, key=_make_key("block"))
                    running[future] = index, item
                    future.add_done_callback(finished.put)
                if not running:
                    break
                future = self._wait_for_future(finished)
                try:
                    version, result = future.result()
                except distributed.KilledWorker:
                    lost_items.append(running.pop(future))
                else:
                    _check_version(version, "a worker")
                    yield running.pop(future)[1], result
            return lost_items
        finally:
            with contextlib.suppress(Exception):  # the scheduler may have died
                if client.status == "running":
                    client.cancel(list(running))

    def _upload(self, value: object) -> Any:
        """Return a future of the pickled `value`. Unlike scattered data, it survives a worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bytes, serialize_for_workers(value), key=_make_key("job"))

    def _wait_for_future(self, finished: queue.SimpleQueue[Any]) -> Any:
        while not self._interrupted.is_set():
            self._check_workers()
            with contextlib.suppress(queue.Empty):
                return finished.get(timeout=0.1)
            if self._client.status != "running":
                raise CommClosedError("the connection closed")
        raise KeyboardInterrupt


def _make_key(kind: str) -> str:
    return f"bincover-{kind}-{uuid.uuid4().hex}"


def _check_version(version: str | None, worker_name: str) -> None:
    if version != __version__:
        installed = f"gym-bincover {version}" if version else "no gym-bincover"
        raise ClusterError(
            f"{worker_name} has {installed}, and this client has version {__version__}. Install "
            "the same version on every worker."
        )


def _make_worker_function(expected_version: str) -> Callable[..., tuple[str | None, Any]]:
    """Return a function that reports a worker's version, and runs an item only if that matches.

    It is a closure so that it is pickled by value, and works whatever the worker has installed.
    """

    def run_item(pickled_job: bytes = b"", pickled_item: bytes = b"") -> tuple[str | None, Any]:
        try:
            import gym_bincover
        except ImportError:
            return None, None
        if gym_bincover.__version__ != expected_version or not pickled_job:
            return gym_bincover.__version__, None
        # A worker's other threads draw from `random` in these modules, as for each heartbeat. That
        # must not advance the global generator, which is seeded and tracked for user code.
        for name in ("dask.sizeof", "distributed.comm.core", "distributed.utils_comm"):
            vars(sys.modules[name])["random"] = random.Random()
        function, job = pickle.loads(pickled_job)  # for each item, so that threads share no policy
        return expected_version, function(job, pickle.loads(pickled_item))

    return run_item


# Starting and connecting to a cluster


@contextlib.contextmanager
def _connect_to_scheduler(scheduler: Any) -> Iterator[DaskExecutor]:
    if isinstance(scheduler, distributed.Client):
        with concurrency.defer_interrupt() as interrupted:
            yield DaskExecutor(scheduler, interrupted)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(
            f"scheduler must be an address or a Client, not {format_value(scheduler)}."
        )
    try:
        client = distributed.Client(
            scheduler, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False
        )
    except (OSError, ValueError, TypeError) as error:
        raise ClusterError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with _silence_logs(), client, concurrency.defer_interrupt() as interrupted:
        yield DaskExecutor(client, interrupted)


@contextlib.contextmanager
def _start_cluster(n_workers: int) -> Iterator[DaskExecutor]:
    cluster_class: Any = distributed.LocalCluster  # the import resets Dask's log levels
    with contextlib.ExitStack() as stack:
        stack.enter_context(_silence_logs())
        interrupted = stack.enter_context(concurrency.defer_interrupt())
        try:
            with concurrency.block_interrupt_in_children():
                cluster = cluster_class(
                    n_workers=n_workers,
                    threads_per_worker=1,
                    processes=True,
                    host=_LOOPBACK,  # without a host, Dask looks up its route to a public address
                    dashboard_address=f"{_LOOPBACK}:0",
                    # Dask would retry a lost item beside others, and the crash would lose them too.
                    scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
                    memory_limit=0,
                    silence_logs=logging.CRITICAL,
                )
                stack.enter_context(cluster)
        except (RuntimeError, OSError) as error:
            raise ClusterError(f"cannot start the workers: {error.__cause__ or error}") from error
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        stack.callback(_kill_workers, cluster)
        yield DaskExecutor(client, interrupted, _WorkerWatchdog(cluster).check)


@contextlib.contextmanager
def _silence_logs() -> Iterator[None]:
    """Silence Dask, which logs a traceback for each closed connection.

    Dask's `silence_logs` ends before the scheduler has shut down, so it does not suffice.
    """
    with contextlib.ExitStack() as stack:
        for name in ("distributed", "distributed.client", "tornado.application"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        yield


class _WorkerWatchdog:
    """Raises once a local cluster has no worker, and none will restart."""

    def __init__(self, cluster: distributed.LocalCluster) -> None:
        self._cluster: Any = cluster
        self._last_alive_time = time.monotonic()

    def check(self) -> None:
        if self._cluster.scheduler.workers:
            self._last_alive_time = time.monotonic()
            return
        # A nanny closes after a failed restart. One that hangs is caught by the timeout.
        final_statuses = (distributed.Status.closed, distributed.Status.failed)
        nannies = list(self._cluster.workers.values())
        has_timed_out = time.monotonic() - self._last_alive_time > _RESTART_TIMEOUT_SECONDS
        if has_timed_out or all(nanny.status in final_statuses for nanny in nannies):
            raise ClusterError(
                "every worker process has died, and none could be started again. Is the machine "
                "out of memory? With --out, the same command resumes from the finished episodes."
            )


def _kill_workers(cluster: distributed.LocalCluster) -> None:
    """Kill the workers, so that closing the cluster does not wait for their current items."""
    for nanny in cluster.workers.values():
        nanny.status = distributed.Status.closing_gracefully  # prevents a restart
        with contextlib.suppress(psutil.Error):
            if nanny.pid:
                psutil.Process(nanny.pid).kill()


# Serializing a user's code


def serialize_for_workers(value: object) -> bytes:
    """Pickle `value` with the code of the user's modules, which a worker may not have."""
    buffer = io.BytesIO()
    pickler = _UserCodePickler(buffer)
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"a policy or source cannot be sent to workers: {error}.") from error
    finally:
        for module in pickler.registered_modules:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


class _UserCodePickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles the user's modules by value, including those that a lazy import has yet to load."""

    def __init__(self, buffer: io.BytesIO) -> None:
        super().__init__(buffer)
        self.registered_modules: list[ModuleType] = []
        self._visited_names = set(cloudpickle.list_registry_pickle_by_value())
        self._register_user_modules()

    def _register_user_modules(self) -> None:
        for name in sys.modules.keys() - self._visited_names:
            self._visited_names.add(name)
            module = sys.modules[name]
            if is_user_module(name) and vars(module).get("__name__") == name:
                cloudpickle.register_pickle_by_value(module)
                self.registered_modules.append(module)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, LazyImportType):
            return self._reduce_lazy_import(value)
        if isinstance(value, FunctionType) and is_user_module(value.__module__):
            resolve_function_imports(value)
            self._register_user_modules()
        elif isinstance(value, ModuleType) and value in self.registered_modules:
            resolve_module_imports(value)
            self._register_user_modules()
            # The members are state, not arguments, so that modules may import each other.
            members = {
                name: member for name, member in vars(value).items() if name != "__builtins__"
            }
            return ModuleType, (value.__name__,), members
        return super().reducer_override(value)

    def _reduce_lazy_import(self, proxy: LazyImportType) -> Any:
        try:
            resolved = proxy.resolve()
        except Exception as error:  # a user's module can fail in any way
            return _FailedImport, (format_exception(error),)
        self._register_user_modules()
        return _return_argument, (resolved,)


def _return_argument(value: object) -> object:
    return value


class _FailedImport:
    """Replaces a lazy import that failed on the client. Like it, it raises only when it is used."""

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise ImportError(f"a lazy import failed with {self._cause}")

    def __getattr__(self, name: str) -> NoReturn:
        self()
