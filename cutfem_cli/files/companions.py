"""The other files that a file's data are in."""

import contextlib
import glob
import html
import os
import re
from pathlib import Path

from ..config.text import read_bytes
from .formats import kind_by_name

_LONGEST_HEADER = 1 << 20


def companions(path: Path) -> list[Path]:
    """Those that exist."""
    kind = kind_by_name(path)
    names: list[str] = []
    if kind in (".hdr", ".img"):
        other = ".img" if kind == ".hdr" else ".hdr"
        names = [path.with_suffix(other.upper() if path.suffix.isupper() else other).name]
    elif kind in (".mhd", ".nhdr"):
        names = _named_in_header(path)
    elif kind in (".tif", ".tiff"):
        names = _in_attributes("FileName|MetadataFile", _ome_description(path))
    elif kind == ".gii":
        names = _in_attributes("ExternalFileName", read_bytes(path).decode(errors="replace"))
    found = [path.parent / name for name in dict.fromkeys(names) if name != path.name]
    return [each for each in found if os.path.isfile(each)]


def _named_in_header(path: Path) -> list[str]:
    """It gives one name, a list of them on the lines that follow, or a pattern like s%02d.raw."""
    header = read_bytes(path, _LONGEST_HEADER).decode(errors="replace")
    entry = re.search(r"(?im)^(?:ElementDataFile\s*=|data ?file:)[ \t]*(.*\S)", header)
    if entry is None:
        return []
    if re.fullmatch(r"(?i)LIST(\s+\dD?)?", entry[1]):
        return [line.strip() for line in header[entry.end() :].splitlines()]
    if numbered := re.fullmatch(r"(.*)%[\d.]*d(.*?)(\s+-?\d+)*", entry[1]):
        pattern = f"{glob.escape(numbered[1])}*[0-9]{glob.escape(numbered[2])}"
        return sorted(glob.glob(pattern, root_dir=path.parent))
    return [entry[1]]


def _ome_description(path: Path) -> str:
    """Nothing, for a file that cannot be read. Its reader says why."""
    with contextlib.suppress(Exception):
        import tifffile

        with tifffile.TiffFile(path) as file:
            return file.ome_metadata or ""
    return ""


def _in_attributes(keys: str, xml: str) -> list[str]:
    return [html.unescape(name) for _, name in re.findall(rf"""\b(?:{keys})=(["'])(.*?)\1""", xml)]
