"""Passes over a lazy raster, on whichever Dask scheduler is current."""

import importlib
import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import joblib

from .._checks import COLLECTED, warn
from .._limits import CALLERS_LIMITS, Limits, limits
from ..inputs.raster import Raster
from ..numerics.parallel import progress_bar, requested, running
from .grid import Grid, Window, joined

Task = tuple[Window, Callable[[Raster], Any]]
Warnings = list[tuple[str, type[Warning]]]


class Job(NamedTuple):
    """A function that runs on one thread, under the limits of whoever asked for it."""

    function: Callable[..., Any]
    limits: Limits

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Job":
        """Note the present limits."""
        return cls(function, replace(limits))

    def reporting(self, *tiles: Raster) -> tuple[Any, Warnings]:
        """Return the result, and the warnings for the caller to issue."""

        def run() -> tuple[Any, Warnings]:
            collected: Warnings = []
            COLLECTED.set(collected)
            CALLERS_LIMITS.set(self.limits)
            with running(1, False):
                return self.function(*tiles), collected

        return Context().run(run)  # whatever settings a scheduler has handed on

    def warning(self, *tiles: Raster) -> Any:
        """Return the result, and warn here, or from a cluster's worker its client."""
        result, collected = self.reporting(*tiles)
        issue: Callable[..., None] = warn
        if cluster := sys.modules.get("distributed"):
            with suppress(ValueError):  # this is no worker
                issue = cluster.get_worker() and cluster.warn
        for message, category in dict.fromkeys(collected):
            issue(message, category)
        return result


def _computed(grid: Grid, graph: Any, keys: list[Any], bar: Any) -> list[Any]:
    dask = importlib.import_module("dask")
    get = dask.base.get_scheduler(collections=list(grid.arrays.values()))
    if hasattr(getattr(get, "__self__", None), "gather"):  # a cluster's client
        futures = get(graph, keys, sync=False)
        for future in importlib.import_module("distributed").as_completed(futures):
            future.result()  # an error ends the pass at once
            bar.update()
        return [future.result() for future in futures]

    def count(key: Any, *_: Any) -> None:
        bar.update(key[0] == keys[0][0])

    options: dict[str, Any] = {"callbacks": [(None, None, None, count, None)]}
    # A user's own executor comes as a partial function, with its workers bound.
    if (n_jobs := requested()[0]) and not isinstance(get, partial):
        options["num_workers"] = joblib.effective_n_jobs(n_jobs)
    return list(get(graph, keys, **options))


def run_pass(grid: Grid, tasks: Sequence[Task], label: str) -> list[Any]:
    """Return what each job makes of its window, and issue their warnings once."""
    name, graph = f"pass-{uuid.uuid4().hex}", dict[Any, Any]()
    for k, (window, job) in enumerate(tasks):
        graph[name, k] = Job.of(job).reporting, grid.loading(window, graph)
    keys = [(name, k) for k in range(len(tasks))]
    with progress_bar(requested()[1], "tiles", desc=label, total=len(keys)) as bar:
        found = _computed(grid, joined(name, graph, grid).cull(set(keys)), keys, bar)
    for message, category in dict.fromkeys(x for _, some in found for x in some):
        warn(message, category)
    return [result for result, _ in found]
