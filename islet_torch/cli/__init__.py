"""The ``islet`` command."""

import gc
import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

from islet_torch import __version__
from islet_torch.cli.flags import cv_parser, trainer_parser

USAGE = """usage: islet {cv,fit,validate,test,predict} ...

Low-rank tensor regression. `islet COMMAND --help` lists a command's options.

  cv        cross-validate on a participants table and its images, with a report and maps
  fit       fit with Lightning; without options, on the paper's simulation
  validate  score a checkpoint on the validation samples
  test      score a checkpoint on the test samples
  predict   write a checkpoint's predictions, for which no labels are needed"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A mistake ends it with one line and status 2; ISLET_TRACEBACK=1 shows the traceback."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console that cannot show a table's letters must not end the run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _dispatch(words, _imports if arguments is None else nullcontext)
    except (ValueError, TypeError, OSError) as error:
        if os.environ.get("ISLET_TRACEBACK"):
            raise
        # An error in a DataLoader worker arrives with the worker's traceback in its message.
        text = str(error).strip()
        text = text.splitlines()[-1] if "Original Traceback" in text else " ".join(text.split())
        print(f"islet: error: {text}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)


@contextmanager
def _imports() -> Iterator[None]:
    """Torch and Lightning make millions of objects that never die. Searching them for garbage takes seconds."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _dispatch(words: list[str], importing: Callable[[], AbstractContextManager[None]]) -> None:
    command = words[0] if words else "--help"
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else USAGE)
    elif command == "cv":
        given = cv_parser().parse_args(words[1:])
        with importing():
            from islet_torch.cli.cv import run_cv

        run_cv(given, words)
    elif command in ("fit", "validate", "test", "predict"):
        given, rest = trainer_parser(command).parse_known_args(words[1:])
        with importing():
            from islet_torch.cli.trainer import run_trainer

        run_trainer(command, given, rest, words)
    else:
        raise ValueError(f"{command!r} is not a command: choose cv, fit, validate, test or predict")
