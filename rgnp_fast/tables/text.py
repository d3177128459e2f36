"""Reads a text file as people really save it."""

import codecs
import itertools
import re
from pathlib import Path

from ..errors import InputError

_SAMPLE_LINES, _SAMPLE_BYTES = 2000, 1 << 16  # from which a code page is guessed
_FENCE = re.compile(r"^ {0,3}(?:```+|~~~)[\w-]* *$", re.M)
_TELLING_ACCENTS = 32
_BINARY = {
    b"\x89HDF\r\n": "an HDF5 file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"\x93NUMPY": "one NumPy array",
    b"\x1f\x8b": "compressed by gzip",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _encoding(raw: bytes, names: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _decodes(raw, "utf-8"):
        return "utf-8"
    # Only the lines with accents tell one code page from another, however late they come.
    accented = (line for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(accented, _SAMPLE_LINES))[:_SAMPLE_BYTES]
    # A legacy code page is not marked. Prefer one in which the names we look for appear.
    special = [name for name in names.split() if not name.isascii()]
    for page in ("cp1252", "cp1253", "cp1251", "mac_roman", "cp932", "gb18030"):
        if any(name in sample.decode(page, "ignore") for name in special):
            return page
    import charset_normalizer

    # A few accents among digits are too little to guess from, and Western Europe's page is the
    # commonest. The columns' names, which are all that the guess could change, were tried above.
    if sum(byte > 127 for byte in sample) < _TELLING_ACCENTS and _decodes(raw, "cp1252"):
        return "cp1252"
    guess = charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16_le", "utf_16_be"])
    pages = [page for match in guess for page in match.could_be_from_charset]
    pages = [page for page in pages if _decodes(raw, page)]
    return "cp1252" if "cp1252" in pages or not pages else pages[0]


def _unfenced(text: str) -> str:
    """If it has Markdown code fences: only what is inside them, on the lines where it was."""
    if "```" not in text and "~~~" not in text:
        return text
    parts = _FENCE.split(text)
    if len(parts) % 2 == 0 or len(parts) == 1:
        return text
    return "".join(part if i % 2 else "\n" * part.count("\n") for i, part in enumerate(parts))


def read_text(path: Path, limit: int, names: str = "") -> str:
    """The text, with no byte-order mark and with plain newlines. `names` may be expected in it."""
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1) if path.stat().st_size <= limit else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw is None or len(raw) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is a workbook or an archive, not text; name it .xlsx or .ods, or export it as CSV"
        )
    for mark, kind in _BINARY.items():
        if raw.startswith(mark):
            raise InputError(
                f"{path} is {kind}, which cannot be read as a table or as text; export it as CSV or .npz"
            )
    encoding = _encoding(raw, names)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not readable as {encoding} at byte {error.start}; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return _unfenced(text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"))
