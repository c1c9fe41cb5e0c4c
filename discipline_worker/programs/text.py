"""Decodes a text file in UTF-8, UTF-16, UTF-32 or Latin-1, with any line ends."""

import codecs
import json
import re
from dataclasses import dataclass

_LATIN_1 = "latin-1"
# Windows' superset of Latin-1. The five bytes that it leaves out keep their Latin-1 meaning.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_WINDOWS_BYTES = codecs.charmap_build(_WINDOWS)
_DOS_END_OF_FILE = "\x1a"


@dataclass(frozen=True)
class Text:
    """A file's `content`, with `\\n` for every line end and no byte-order mark."""

    content: str
    encoding: str

    def encode(self, content: str) -> bytes:
        """Other content in this file's encoding, or in UTF-8 if that was any kind of Unicode."""
        if self.encoding == _LATIN_1:
            return codecs.charmap_encode(content, "strict", _WINDOWS_BYTES)[0]
        return content.encode()


def decode(data: bytes, likely: str | None = None) -> Text:
    """By the byte-order mark, else in the `likely` encoding, else as Latin-1.

    By default the likely one is the form of Unicode that the first character shows (RFC 4627).
    Statistical detectors misread short files, and those with colour codes or NUL padding.
    """
    from bs4.dammit import UnicodeDammit  # takes as long to import as numpy

    if not data:  # of which the library would warn
        return Text("", "utf-8")
    found = UnicodeDammit(data, user_encodings=[likely or json.detect_encoding(data), _LATIN_1])
    content, encoding = found.unicode_markup or "", found.original_encoding or "utf-8"
    if encoding == _LATIN_1:
        content = content.translate(_WINDOWS)
    content = content.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\r" in content:
        content = re.sub(r"\r*\n|\r", "\n", content)
    return Text(content, encoding)


def line_at(content: str, position: int) -> int:
    return content.count("\n", 0, position) + 1
