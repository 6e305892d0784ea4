"""The progress bar of a scan."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(total: int, done: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with each count of new rows. By default it shows in a terminal."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if done == total or not (console.is_terminal or console.is_jupyter if show is None else show):
        yield lambda count: None
        return
    with progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TextColumn("{task.fields[rate]}"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        refresh_per_second=2,
        speed_estimate_period=120,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=total, completed=done, rate="compiling")

        def advance(count: int) -> None:
            bar.advance(task, count)
            state = bar.tasks[0]
            speed = state.speed or (state.completed - done) / (state.elapsed or 1.0)
            bar.update(task, rate=f"{speed:,.1f} points/s")

        yield advance
