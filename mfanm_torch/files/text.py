"""Tables of numbers as text, in the encodings that editors and spreadsheets save."""

import codecs
import re
import unicodedata


def plain_text(raw: bytes) -> str:
    """The text in lower case, with plain digits and minus signs."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif raw.startswith((b"PK", b"\xd0\xcf")) or b"\0\0" in raw:
        raise ValueError("is not text: save it as CSV")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeError:
            # Only a label or a micro sign can be outside ASCII, so any code page will do.
            text = raw.decode("cp1252", errors="replace")
    text = unicodedata.normalize("NFKC", text).lower()
    return re.sub("[\u2212\u2013]", "-", re.sub("[\x1a\ufeff\u200b]", "", text))
