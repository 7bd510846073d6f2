"""Shows progress on stderr: a live bar on a terminal, or a line for each activity in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from shardpipe.api.control import Progress


@contextmanager
def progress_display() -> Iterator[Callable[[Progress], None]]:
    console = Console(stderr=True, markup=False, highlight=False)
    display = bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )
    seen: set[str] = set()

    def show(progress: Progress) -> None:
        if not console.is_terminal and progress.activity not in seen:
            console.print(progress.activity, soft_wrap=True)
        seen.add(progress.activity)
        if not display.tasks or display.tasks[0].description != progress.activity:
            for task in display.task_ids:
                display.remove_task(task)
            display.add_task(progress.activity, total=None)
        display.update(display.task_ids[0], completed=progress.done, total=progress.total)

    with display:
        show(Progress("Starting workers"))
        yield show
