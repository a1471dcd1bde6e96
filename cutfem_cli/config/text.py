"""The one place where a user's text file is decoded."""

import codecs
import re
from pathlib import Path

from ..runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u00ad]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
UNREADABLE = "\ufffd"


def read_bytes(path: Path, limit: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limit)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the name and the folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file in it.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot be read: {reason}. Check its permissions.") from None


def decode(data: bytes) -> str:
    """UTF-8, -16 or -32 with any line ends, as text with plain spaces and "\\n".

    A code page cannot be told from the bytes, so its letters become UNREADABLE. That is harmless
    in a comment, and the reader refuses it anywhere else.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
        wide = max(even, odd) > 0.4 * min(len(data), 400) and min(even, odd) < 5
        encoding = ("utf-16-le" if odd > even else "utf-16-be") if wide else "utf-8"
    text = data.decode(encoding, errors="replace").rstrip("\x1a\x00")
    if "\r" in text:
        text = re.sub("\r\r?\n?(?<=\n)|\r", "\n", text)
    return text if text.isascii() else _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))
