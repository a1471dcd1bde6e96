"""The one place where a user's text file is decoded."""

import codecs
import re
from pathlib import Path

from ..runtime.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u00ad]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
UNREADABLE = "\ufffd"
_PADDING = "\x1a\x00"  # the end-of-file mark of DOS, and zeros that fill the last block

# Latin text in UTF-16 has a zero in every other byte, and hardly any in the bytes between.
_SAMPLED_BYTES = 400
_LEAST_SHARE_OF_ZEROS = 0.4
_MOST_STRAY_ZEROS = 4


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
    text = data.decode(_encoding(data), errors="replace").rstrip(_PADDING)
    if "\r" in text:
        text = re.sub("\r\r?\n|\r", "\n", text)
    if text.isascii():
        return text
    return _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text))


def _encoding(data: bytes) -> str:
    """The encoding that a byte order mark names, or else the one that the zero bytes suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLED_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    many_zeros = max(even_zeros, odd_zeros) > _LEAST_SHARE_OF_ZEROS * len(sample)
    if many_zeros and min(even_zeros, odd_zeros) <= _MOST_STRAY_ZEROS:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def line_number(text: str, position: int) -> int:
    """The line, counted from 1, that the character at `position` is on."""
    return text.count("\n", 0, position) + 1
