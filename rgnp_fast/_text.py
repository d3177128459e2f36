"""Reads a text file as people really save it."""

import codecs
from pathlib import Path

from ._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(raw: bytes, names: str) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # A legacy code page is not marked. Prefer one in which the names we look for appear.
    special = [name for name in names.split() if not name.isascii()]
    for page in ("cp1252", "cp1253", "cp1251", "mac_roman", "cp932", "gb18030"):
        if any(name in raw[:65536].decode(page, "ignore") for name in special):
            return page
    import charset_normalizer

    guess = charset_normalizer.from_bytes(raw[:65536], cp_exclusion=["utf_16_le", "utf_16_be"])
    found = [page for match in guess for page in match.could_be_from_charset]
    return "cp1252" if "cp1252" in found or not found else found[0]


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
        raise InputError(f"{path} is a workbook or an archive, not text; export it as CSV")
    encoding = _encoding(raw, names)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not readable as {encoding} at byte {error.start}; save it as UTF-8"
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
