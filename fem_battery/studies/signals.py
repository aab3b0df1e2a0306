"""SIGINT and SIGTERM, for studies of many runs that keep what they have when they are stopped."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


class Signals:
    """A signal breaks off a job at once, but never the saving of the others."""

    def __init__(self) -> None:
        self.number, self._breakable = 0, False

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        before = {n: signal.signal(n, self._note) for n in (signal.SIGTERM, signal.SIGINT) if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, _: object) -> None:
        self.number = number
        if self._breakable:
            self._breakable = False
            raise KeyboardInterrupt

    def unless_stopped[T](self, job: Callable[[], T]) -> T | None:
        result = None
        try:
            self._breakable = True
            result = None if self.number else job()
        except KeyboardInterrupt:
            self.number = self.number or signal.SIGINT
        finally:
            self._breakable = False
        return result
