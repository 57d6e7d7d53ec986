"""Driving many tasks at once, so that those which want the same step get it together."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx

from tsjax._numerics.tasks import Call, Task
from tsjax.studies.lanes import Form, Lanes, take_apart

_T = TypeVar("_T")
_Resume = Callable[[Any], None]


@dataclasses.dataclass(frozen=True)
class _Failure:
    error: Exception


def run_batched(tasks: Iterable[Task[_T]], lanes: Lanes, check: Callable[[], None]) -> list[_T]:
    """What `run` would give for each task. `check` is called between steps, and may raise.

    The step that most tasks wait for goes next. A task that needs more steps than the rest takes
    them in whatever company it then has, and no other waits for it.
    """
    scheduler, outcome = _Scheduler(), []  # type: ignore[var-annotated]
    try:
        scheduler.fork(list(tasks), outcome.append)
        while scheduler.waiting:
            check()
            scheduler.step(lanes)
    finally:
        for task in scheduler.unfinished:
            task.close()
    if isinstance(outcome[0], _Failure):
        raise outcome[0].error
    return outcome[0]


class _Scheduler:
    def __init__(self) -> None:
        self.waiting: dict[Any, list[tuple[list[Any], _Resume]]] = collections.defaultdict(list)
        self.unfinished: set[Task[Any]] = set()
        self.modules: dict[int, tuple[eqx.Module, tuple[Form, list[Any]]]] = {}

    def fork(self, tasks: list[Task[Any]], resume: _Resume) -> None:
        """Start the tasks, and `resume` with their results or the first failure."""
        results: dict[int, Any] = {}

        def finish(i: int, result: Any) -> None:
            results[i] = result
            if len(results) == len(tasks):
                ordered = [results[i] for i in range(len(tasks))]
                resume(next((r for r in ordered if isinstance(r, _Failure)), ordered))

        self.unfinished.update(tasks)
        for i, task in enumerate(tasks):
            self.advance(task, functools.partial(finish, i), None)
        if not tasks:
            resume([])

    def advance(self, task: Task[Any], finish: _Resume, answer: Any) -> None:
        """Run a task up to its next request, or to its end."""
        try:
            failed = isinstance(answer, _Failure)
            request = task.throw(answer.error) if failed else task.send(answer)
        except Exception as error:
            self.unfinished.remove(task)
            outcome = error.value if isinstance(error, StopIteration) else _Failure(error)
        else:
            resume = functools.partial(self.advance, task, finish)
            if isinstance(request, Call):
                forms, arrays = zip(*map(self.take_apart, request.args), strict=True)
                self.waiting[request.fn, forms].append(([a for b in arrays for a in b], resume))
            else:
                self.fork(request.tasks, resume)
            return
        finish(outcome)

    def step(self, lanes: Lanes) -> None:
        wanted = max(self.waiting, key=lambda key: len(self.waiting[key]))
        calls, resumes = zip(*self.waiting.pop(wanted), strict=True)
        try:
            answers = lanes.program(*wanted)(calls)
        except Exception as error:
            answers = [_Failure(error)] * len(calls)
        for resume, answer in zip(resumes, answers, strict=True):
            resume(answer)

    def take_apart(self, argument: Any) -> tuple[Form, list[Any]]:
        """A search passes the same criterion to every step, and it is slow to flatten."""
        if not isinstance(argument, eqx.Module):
            return take_apart(argument)
        if id(argument) not in self.modules:  # kept, so that no other object can have its id
            self.modules[id(argument)] = argument, take_apart(argument)
        return self.modules[id(argument)][1]
