"""From bytes to text. Unicode shows itself, but a code page has to be told from the words."""

import codecs
import re

from fem_battery.support.errors import InputError
from fem_battery.text.quantities import FOREIGN_LABELS

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = "cp1252"
_LATIN = (WESTERN, "cp1250", "cp1254")
_OTHERS = ("gb18030", "cp932", "cp950", "cp949", "cp1251", "cp1253", "cp1255", "cp1256", "cp874")
_NOT_LATIN = re.compile(rb"[\x80-\xff]{6}")
_KANA = re.compile("[ぁ-ヶ]{3}")
_SAMPLED_WORDS = 200
_WORD = re.compile(rb"[@-~]{0,30}[\x80-\xff][@-~\x80-\xff]{0,200}")
# Western text has an accent or two among plain letters, and signs such as those of °C and µA.
_WESTERN_WORD = re.compile(
    r"(?=.*[A-Za-z]|.{1,2}$)(?!.*[À-ÿ]{3})(?!.*[a-z][À-Þ])"
    r"(?:[@-~À-ÖØ-öø-ÿ°µ²³¼½¾·±×€£§®©™–—‘’“”„«»…\xa0]|(?<![@-~])º)*"
)


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the ``encoding`` that was given or found."""
    if encoding:
        try:
            return raw.decode(encoding), encoding
        except (LookupError, ValueError) as error:
            raise InputError(f"cannot be read in the encoding {encoding!r}: {error}.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding), encoding
    except UnicodeDecodeError:
        encoding = WESTERN if b"\0" in raw else _code_page(raw)
    # Keys and numbers are ASCII in every code page, so a wrong guess harms only labels.
    return raw.decode(encoding, errors="replace"), encoding


def _code_page(raw: bytes) -> str:
    """The one that spells a column's usual label, or else gives the likeliest words."""
    lines = [line[:2000] for line in raw.splitlines() if not line.isascii()][:_SAMPLED_WORDS]
    words = list(dict.fromkeys(_WORD.findall(b"\n".join(lines))))[:_SAMPLED_WORDS]
    if not words:
        return WESTERN
    sample = b" ".join(words)
    unicode = sample.decode(errors="replace")
    if sum(letter > "\x7f" for letter in unicode) > 3 * unicode.count("\ufffd"):
        return "utf-8"  # with a stray byte
    readings = {page: sample.decode(page, errors="replace").lower() for page in _OTHERS + _LATIN}
    known = {page: sum(a in text for a in FOREIGN_LABELS) for page, text in readings.items()}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    if _KANA.search(readings["cp932"]):
        return "cp932"
    if all(_WESTERN_WORD.fullmatch(word.decode(WESTERN, errors="replace")) for word in words):
        return WESTERN

    import chardet

    pages = _OTHERS if _NOT_LATIN.search(sample) else _OTHERS + _LATIN
    found = chardet.detect(sample + b"\n", include_encodings=pages, no_match_encoding=pages[0])
    return codecs.lookup(found["encoding"] or WESTERN).name
