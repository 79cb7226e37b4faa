"""What the user sees on the terminal. Users' text is never taken for markup."""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from bidslin.errors import InputError, counted
from bidslin.notes import Note, grouped

_MOST_PROBLEMS = 200
_MOST_NOTES = 30


def say(text: str) -> None:
    """Print to standard error, with control characters replaced so that they cannot act on the terminal."""
    print(re.sub(r"[\x00-\x08\x0b-\x1f\x7f]", "?", text), file=sys.stderr, flush=True)


def _say_problems(program: str, error: InputError) -> None:
    count = len(error.problems)
    if count == 1:
        say(f"{program}: error: {error}")
        return
    say(f"{program}: {count} problems:")
    for problem in error.problems[:_MOST_PROBLEMS]:
        say(f"  - {problem}")
    if count > _MOST_PROBLEMS:
        say(f"  and {count - _MOST_PROBLEMS} more")


def run_guarded(program: str, work: Callable[[], int], debug: bool = False) -> int:
    """Call `work`, and turn what goes wrong into a message and an exit status."""
    try:
        return work()
    except InputError as error:
        _say_problems(program, error)
        return 2
    except KeyboardInterrupt:
        say(f"{program}: interrupted. Finished results are kept; the same command carries on from them.")
        return 130
    except BrokenPipeError:
        return 1
    except (OSError, MemoryError) as error:
        if debug:
            raise
        say(
            f"{program}: error: {str(error) or 'out of memory'}. Check the free space and permissions; "
            "finished results are kept."
        )
        return 1


def set_up_logging(verbosity: int, debug: bool) -> None:
    """Silence Nipype's log unless `-vv` was given, and show bidslin's own with `--debug`."""
    import nipype

    level = "INFO" if verbosity > 1 else "CRITICAL"
    nipype.config.update_config(
        {"logging": dict.fromkeys(("workflow_level", "interface_level", "utils_level"), level)}
    )
    nipype.logging.update_logging(nipype.config)
    if debug:
        logging.getLogger("bidslin").setLevel(logging.DEBUG)
        logging.getLogger("bidslin").addHandler(logging.StreamHandler())


def summarise(notes: Sequence[Note], everything: bool) -> list[str]:
    """Summarise notes in a line for each message, however many runs it concerns.

    Unless `everything` is wanted, plain notes are left out and a long list is cut short.
    """
    lines = []
    for kind, places, message in grouped(notes):
        if everything or kind != "note":
            lines.append(": ".join(text for text in (kind, places, message) if text))
    if everything or len(lines) <= _MOST_NOTES:
        return lines
    return [*lines[:_MOST_NOTES], f"and {len(lines) - _MOST_NOTES} more: see logs/, or use -v"]


@contextmanager
def progress(title: str, total: int, noun: str, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show progress as a bar or, without a terminal, as a line for each quarter.

    Yields the function to call with the number of things, each a `noun`, that have just been finished.
    """
    if shown and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        # No refreshing thread: workers are forked while the bar is up.
        columns = (*Progress.get_default_columns(), TextColumn("{task.completed} of " + counted(total, noun)))
        with Progress(
            *columns,
            console=Console(stderr=True),
            auto_refresh=False,
            redirect_stderr=False,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(title, total=total)
            yield lambda count: bar.update(task, advance=count, refresh=True)
        return
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        quarters_before = 4 * done // total
        done += count
        if shown and 4 * done // total > quarters_before:
            say(f"{title}: {done} of {counted(total, noun)}")

    yield advance
