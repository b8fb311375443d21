"""Text as files hold it."""

import codecs
import unicodedata


def decoded(content: bytes) -> str:
    """Decode UTF-16 if it is marked so, UTF-8 if possible, and otherwise Windows-1252."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def plain(name: str) -> str:
    """Strip and normalise a name, so that an accent matches however it is encoded."""
    return unicodedata.normalize("NFC", name.strip())
