"""How every command ends: notes and results on success, one message and exit 2 on bad input."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path

import typer

from monai_blurct.errors import InputError


@contextmanager
def reported(on_interrupt: str = "Interrupted; unfinished output was removed.") -> Iterator[None]:
    """Notes are held back until the work has succeeded, so that a failure prints its cause alone."""
    notes, logger = BufferingHandler(capacity=10**6), logging.getLogger("monai_blurct")
    notes.setLevel(logging.WARNING)
    logger.addHandler(notes)
    propagated, logger.propagate = logger.propagate, False
    engines = logging.getLogger("ignite")
    engine_level = engines.level
    engines.setLevel(logging.CRITICAL)
    # As an interrupt, a polite kill unwinds through the code that removes unfinished output.
    in_main_thread = threading.current_thread() is threading.main_thread()
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler) if in_main_thread else None
    try:
        yield
        for note in dict.fromkeys(record.getMessage() for record in notes.buffer):
            say(f"Note: {note}", to_error=True)
    except BrokenPipeError:
        # The reader, such as head, has had enough; the command line library ends quietly on this.
        raise
    except (InputError, OSError, MemoryError) as error:
        say(f"Error: {_message(error)}", to_error=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        say(on_interrupt, to_error=True)
        raise typer.Exit(130) from None
    finally:
        logger.removeHandler(notes)
        logger.propagate = propagated
        engines.setLevel(engine_level)
        if on_terminate is not None:
            signal.signal(signal.SIGTERM, on_terminate)


def say(message: str, to_error: bool = False) -> None:
    """Names and header text may hold control characters, which must not reach a terminal."""
    typer.echo("".join(c if c.isprintable() or c == "\n" else "?" for c in message), err=to_error)


def say_result(facts: Mapping[str, str], written: Sequence[Path]) -> None:
    say("\n".join([*(f"{name}: {fact}" for name, fact in facts.items()), *(f"Wrote {path}" for path in written)]))


def _message(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "the memory ran out; close other programs, or split the scan"
    if isinstance(error, OSError):
        return f"{error.filename or 'a file'}: {error.strerror or error}; check the path and its permissions"
    return str(error)
