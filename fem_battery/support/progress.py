"""Progress for long work: a bar in a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

_QUIET, _BETWEEN_LINES = 2.0, 15.0  # s


@contextlib.contextmanager
def progress_bar(label: str, total: float, *, show: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the work done so far. Work under two seconds shows nothing.

    It goes to standard error. Under MPI, pass ``show`` on rank 0 alone.
    """
    if not show:
        yield lambda done: None
    elif sys.stderr.isatty():
        from tqdm import tqdm

        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
        with tqdm(
            desc=label, total=total, delay=_QUIET, miniters=0, leave=False, bar_format=layout
        ) as bar:

            def draw(done: float) -> None:
                bar.update(min(done, total) - bar.n)

            yield draw
    else:
        start = time.monotonic()
        due = start + _QUIET

        def log(done: float) -> None:
            nonlocal due
            if (now := time.monotonic()) >= due:
                share = min(done / total, 1) if total else 1
                print(
                    f"{label}: {share:.0%} after {now - start:.0f} s", file=sys.stderr, flush=True
                )
                due = now + _BETWEEN_LINES

        yield log
