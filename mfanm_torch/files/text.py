"""Text and its cells, as editors and spreadsheets save them."""

import codecs
import csv
import re
import unicodedata


def encoding_of(raw: bytes) -> str:
    """From the byte order mark, or else from the first character, which is taken to be ASCII."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8-sig"


def plain_text(raw: bytes) -> str:
    """The text in lower case, with plain digits and minus signs."""
    encoding = encoding_of(raw)
    if encoding != "utf-16" and (raw.startswith((b"PK", b"\xd0\xcf")) or b"\0\0" in raw):
        raise ValueError("is not text: save it as CSV")
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8-sig":
            raise
        # Only a label or a micro sign can be outside ASCII, so any code page will do.
        text = raw.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text).lower()
    return re.sub("[\u2212\u2013]", "-", re.sub("[\x1a\ufeff\u200b]", "", text))


def cells_of(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]
