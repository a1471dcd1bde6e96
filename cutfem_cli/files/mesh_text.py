"""The text of a mesh file, as programs write it under any locale."""

import re
from pathlib import Path

from ..config.text import decode, line_number
from ..runtime.errors import Place
from .failures import check_room

_BYTES_PER_CHARACTER = 15  # that parsing takes

# Comments and names, whose commas and points say nothing about the numbers. Lines of numbers start
# with one, or with a keyword of OBJ or STL.
_NUMBERS = re.compile(r"(?im)^[ \t]*(?:(?:v|vertex)[ \t]+)?[-+]?[.,]?\d[^#\n]*")


def text_of(path: Path, data: bytes) -> str:
    check_room(path, _BYTES_PER_CHARACTER * len(data), "its text")
    return with_decimal_points(path, decode(data))


def with_decimal_points(path: Path, text: str) -> str:
    text = text.replace("−", "-")
    if "," not in text or not re.search(r"\d,\d", text):
        return text
    lines = list(_NUMBERS.finditer(text))
    with_comma = next((line for line in lines if re.search(r"\d,\d", line[0])), None)
    if with_comma is None:
        return text
    if any(re.search(r"\d\.\d|,\d+,", line[0]) for line in lines):
        raise Place(str(path), line_number(text, with_comma.start())).error(
            "a comma here may mark decimals or separate numbers. Use decimal points throughout, "
            "and spaces between the numbers."
        )
    return re.sub(r"(?<=\d),(?=\d)", ".", text)
