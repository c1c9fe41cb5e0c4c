"""Decodes a text file as editors and old programs write it."""

import codecs
import re
from dataclasses import dataclass

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = (
    (re.compile(rb"(?:[^\0]\0){4}"), "utf-16-le"),
    (re.compile(rb"(?:\0[^\0]){4}"), "utf-16-be"),
)
# Windows' superset of Latin-1. The five bytes that it leaves out keep their Latin-1 meaning.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_WINDOWS_BYTES = codecs.charmap_build(_WINDOWS)
_DOS_END_OF_FILE = "\x1a"


@dataclass(frozen=True)
class Text:
    """A file's `content`, with `\\n` for every line end and no byte-order mark."""

    content: str
    single_byte: bool

    def encode(self, content: str) -> bytes:
        """Other content in this file's encoding, or in UTF-8 if that was any kind of Unicode."""
        if self.single_byte:
            return codecs.charmap_encode(content, "strict", _WINDOWS_BYTES)[0]
        return content.encode()


def decode(data: bytes) -> Text:
    content = _unicode(data)
    single_byte = content is None
    if content is None:
        content = codecs.charmap_decode(data.removeprefix(codecs.BOM_UTF8), "strict", _WINDOWS)[0]
    content = content.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\r" in content:
        content = re.sub(r"\r*\n|\r", "\n", content)
    return Text(content, single_byte)


def line_at(content: str, position: int) -> int:
    return content.count("\n", 0, position) + 1


def _unicode(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    for start, encoding in _UNMARKED:
        if start.match(data):
            return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return None
