"""Find a text file's encoding, and decode it.

A table has too little text for a detector. charset-normalizer misreads half of short tables in
cp1252, and when it is limited to a few encodings it takes some UTF-8 for cp1252.
"""

import codecs
import re
import unicodedata

from agp_jax.tables.messages import DataError, warn

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROLS = re.compile(r"[\0-\x08\x0e-\x19]")


def is_binary(head: bytes, encoding: str | None) -> bool:
    """Whether a file's first bytes hold more control characters than damaged text would."""
    marked = _marked_encoding(head)
    text = head.decode(marked or "latin-1", errors="replace")
    odd = len(_CONTROLS.findall(text)) + text.count("\ufffd")
    wide = encoding is not None and not marked and re.search("16|32", encoding)
    return odd > 2 + len(text) // 50 and not wide


def decode(data: bytes, encoding: str | None) -> str:
    text = unicodedata.normalize("NFC", _decode(data, encoding)).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise DataError(f"Line {line} has a NUL character: the file is damaged or is not text.")
    return text


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"There is no encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding:
            raise DataError(
                f"Line {line} is not valid {encoding}. Give the right encoding option."
            ) from error
    return _read_as_western(data, line)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and delimiter.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + 1:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _read_as_western(data: bytes, line: int) -> str:
    """Read lone accents among ASCII letters as Western Windows text, and refuse the rest."""
    partly_utf8 = re.search(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data)
    other_script = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}", data)
    if partly_utf8 or other_script:
        raise DataError(
            f"Line {line} is not valid UTF-8. Save the file as UTF-8, or give the encoding "
            "option, such as cp1250, cp1251, gbk or shift_jis."
        )
    text = data.decode("cp1252")
    example = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    warn(
        f"Line {line} is not UTF-8, so the file is read as cp1252. If {example!r} looks wrong, "
        "give the encoding option."
    )
    return text
