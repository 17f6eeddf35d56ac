"""From a file's bytes to its text."""

import json
import math

from batchfit.data.names import both
from batchfit.formats.source import Source


def decoded(raw: bytes, source: Source) -> str:
    """The text, in the `encoding` that the user named; else as Unicode, or as Windows-1252."""
    if source.encoding:
        try:
            return raw.decode(source.encoding)
        except (LookupError, UnicodeError) as error:
            raise source.error(
                f"it cannot be read as {source.encoding} ({error}). Name its {both('encoding')}."
            ) from None
    from charset_normalizer import from_bytes

    # The first of these that fits. A table has too few words to guess a language from, and a wrong
    # guess would turn a minus sign or a separator into a letter.
    known = [json.detect_encoding(raw).removesuffix("-sig"), "cp1252", "latin_1"]
    found = from_bytes(raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=known)[0]
    if not found.encoding.startswith("utf"):
        source.note(
            f"Read as {found.encoding}, since it is not UTF-8; {both('encoding')} says otherwise."
        )
    return str(found)
