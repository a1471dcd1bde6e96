"""One way to report that a file could not be read."""

import contextlib
import io
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..runtime.errors import InputError, import_extra, quoted

_LONGEST_CAUSE = 110  # characters of a library's own message


def damaged(path: Path, kind: str, cause: str) -> InputError:
    return InputError(
        f"{path}: not a whole {kind.lstrip('.').upper()} file: {cause}. It may be truncated, or "
        "have the wrong extension. Save or download it again."
    )


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Readers raise, log and print all sorts of things on a damaged file. Make it one message."""
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        in_quotes = quoted(str(error) or type(error).__name__, _LONGEST_CAUSE)
        raise damaged(path, kind, in_quotes[1:-1]) from None
    finally:
        logging.disable(logging.NOTSET)


def library(name: str, path: Path) -> Any:
    """Import a module of the `geometry` extra, which is needed to read this file."""
    return import_extra(name, "geometry", f"{path}: reading this file")
