"""Numba's cache on disk, where there is a place for one, and a word while it is being filled."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event
from rich.console import Console

logger = logging.getLogger("pymc.igsmc")


def cached(decorator: Callable[..., Any], *args: Any, **options: Any) -> Callable[[Callable], Any]:
    """``decorator(*args, cache=True, **options)``, which also works on a read-only file system."""

    def compile_(function: Callable) -> Any:
        try:
            return decorator(*args, cache=True, **options)(function)
        except (RuntimeError, OSError):  # any other cause is raised again below
            return decorator(*args, **options)(function)

    return compile_


class _Announcer(event.Listener):
    def __init__(self, stack: ExitStack, notice: str, on_miss: Callable[[], Any] | None) -> None:
        self._stack, self._notice, self._on_miss, self._has_spoken = stack, notice, on_miss, False

    def on_start(self, _: event.Event) -> None:
        if self._has_spoken:
            return
        self._has_spoken = True
        if self._on_miss is not None:
            self._on_miss()
        if sys.stderr is not None and sys.stderr.isatty() and logger.isEnabledFor(logging.INFO):
            self._stack.enter_context(Console(stderr=True).status(self._notice))
        else:
            logger.info(self._notice)

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def announcing_compilation(what: str, on_miss: Callable[[], Any] | None = None) -> Iterator[None]:
    """Show a spinner, or log a line, if Numba does not find what it needs in its cache."""
    with ExitStack() as stack:
        announcer = _Announcer(stack, f"Compiling {what}, once for this installation...", on_miss)
        stack.enter_context(event.install_listener("numba:run_pass", announcer))
        yield
