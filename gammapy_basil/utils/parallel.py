"""Gammapy's parallel layer, without its silent fall-back."""

import importlib
import os
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar
from unittest import mock

import gammapy.utils.pbar
from gammapy.utils import parallel
from tqdm.auto import tqdm

Backend: TypeAlias = str | parallel.ParallelBackendEnum | None
Outcome = TypeVar("Outcome")


def check_backend(backend: Backend) -> None:
    """Raise if Ray is asked for and missing, where Gammapy would only log a line."""
    name = getattr(backend, "value", backend)
    if name not in (None, "multiprocessing", "ray"):
        raise ValueError(f"parallel_backend must be 'multiprocessing' or 'ray'; got {name!r}.")
    if name == "ray" and not parallel.is_ray_available():
        raise ModuleNotFoundError(
            "parallel_backend='ray' needs Ray. Install the 'ray' extra of gammapy-basil, or use "
            "parallel_backend='multiprocessing'."
        )


def _start_local_ray(n_jobs: int) -> None:
    """Start Ray on this machine alone, unless the user has joined or named a cluster."""
    if parallel.is_ray_initialized():
        return
    import ray

    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if "RAY_ADDRESS" in os.environ:
        ray.init()
        return
    # Two of Ray's habits have no option against them, so its private names are patched.
    try:
        constants = importlib.import_module("ray._private.ray_constants")
        node = importlib.import_module("ray._private.node").Node
        _ = constants.ENABLE_RAY_CLUSTER, node.start_api_server
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"Ray {ray.__version__} cannot be kept to this machine in the way that gammapy-basil "
            "knows. Start Ray yourself first, with ray.init(), or use "
            "parallel_backend='multiprocessing'."
        ) from error
    # Ray swaps loopback for the outward address unless this is off. It reads the variable on
    # import, which Gammapy has done already, and its own processes read it again.
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
    vars(constants)["ENABLE_RAY_CLUSTER"] = False
    # With the dashboard and the statistics off, Ray still starts their process, which asks cloud
    # metadata addresses where it runs.
    with mock.patch.object(node, "start_api_server"):
        ray.init(
            address="local",
            num_cpus=max(n_jobs, os.cpu_count() or 1),
            include_dashboard=False,
            _node_ip_address="127.0.0.1",
        )


def _ray_workers(n_jobs: int) -> int:
    """Return how many of ``n_jobs`` Ray can run: its pool refuses more than it has CPUs."""
    import ray

    _start_local_ray(n_jobs)
    return min(n_jobs, int(ray.cluster_resources().get("CPU", n_jobs)))


def run_tasks(
    function: Callable[..., Outcome],
    tasks: Sequence[tuple],
    n_jobs: int | None,
    backend: Backend,
    name: str,
) -> list[Outcome]:
    """Return ``function(*task)`` for each task, in order, under Gammapy's progress-bar switch."""
    backend = parallel.BACKEND_DEFAULT if backend is None else backend
    check_backend(backend)
    n_jobs = parallel.N_JOBS_DEFAULT if n_jobs is None else n_jobs
    if n_jobs < 1:
        raise ValueError(f"n_jobs must be at least 1; got {n_jobs}.")
    n_jobs = min(n_jobs, len(tasks))
    show = gammapy.utils.pbar.SHOW_PROGRESS_BAR
    if n_jobs <= 1:
        return [function(*task) for task in (tqdm(tasks, desc=name) if show else tasks)]
    if getattr(backend, "value", backend) == "ray":
        n_jobs = _ray_workers(n_jobs)

    # A few chunks per worker: arrays that their tasks share are then sent once.
    size = -(-len(tasks) // (8 * n_jobs))
    chunks = [(function, tasks[start : start + size]) for start in range(0, len(tasks), size)]
    # Gammapy's own bar counts the tasks handed out; this one counts those done.
    with tqdm(total=len(tasks), desc=name, disable=not show) as bar:
        pending = parallel.run_multiprocessing(
            _run_chunk,
            chunks,
            backend=backend,
            pool_kwargs={"processes": n_jobs},
            method="apply_async",
            method_kwargs={"callback": lambda done: _advance(bar, done)},
            task_name=name,
        )
    # Gammapy runs the chunks itself, and returns their results, if it cannot start workers.
    return [row for chunk in pending for row in (chunk if isinstance(chunk, list) else chunk.get())]


def _run_chunk(function: Callable[..., Outcome], tasks: Sequence[tuple]) -> list[Outcome]:
    return [function(*task) for task in tasks]


def _advance(bar: tqdm, done: list[Outcome]) -> list[Outcome]:
    bar.update(len(done))
    return done
