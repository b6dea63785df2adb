"""The code page of a text that is not Unicode.

A table has few words, too few for charset-normalizer's own ranking. So it names the code pages that could be, and
those are ranked by how ordinary their letters are.
"""

import re
import unicodedata
from collections.abc import Callable

from charset_normalizer import from_bytes
from charset_normalizer.constant import FREQUENCIES

WESTERN = "cp1252"
# In order of preference. The byte ranges hold each standard's first level, the characters of everyday use.
_ALPHABETS = {
    "cp1251": ("CYRILLIC", "Russian"),
    "koi8_r": ("CYRILLIC", "Russian"),
    "cp866": ("CYRILLIC", "Russian"),
    "cp1253": ("GREEK", "Greek"),
    "cp1255": ("HEBREW", "Hebrew"),
    "cp1256": ("ARABIC", "Arabic"),
}
_EAST_ASIAN = {
    "gb18030": (b"\xb0\xa1", b"\xd7\xf9", "Chinese"),
    "cp932": (b"\x88\x9f", b"\x98\x72", "Japanese"),
    "cp950": (b"\xa4\x40", b"\xc6\x7e", "Chinese"),
    "cp949": (b"\xb0\xa1", b"\xc8\xfe", "Korean"),
    "euc_jp": (b"\xb0\xa1", b"\xcf\xd3", "Japanese"),
}
_LEAST_ORDINARY = 0.45
_SAMPLE_WORDS = 2000
_FOREIGN = re.compile(r"[^\0-\x7f]{3,}|(?<![a-zA-Z])[^\0-\x7f]{2}(?![a-z]{2})|[¤-©¬®¯±¶¸ƒ†‡ˆ‰‹‚][@-~]")
_SYMBOL_IN_WORD = re.compile(
    r"[a-zA-Zó][³¹¿¾¥£¯][a-zêó]|(?<!\w)[£¯][a-zó][a-z³]"
)  # Polish and Slovak letters, read as Western


def guess_code_page(data: bytes) -> str | None:
    """Western European unless the text is plainly something else. None if nothing fits."""
    lines = (line for line in data.splitlines() if not line.isascii())
    words: dict[bytes, None] = {}
    for line in lines:  # no byte below 0x30 is part of a longer character, in any of these code pages
        words |= dict.fromkeys(word for word in re.split(rb"[\0-\x2f:;]+", line) if not word.isascii())
        if len(words) >= _SAMPLE_WORDS:
            break
    sample = b" ".join(words)
    western = re.sub(r"([^\0-\x7f])\1+", r"\1", sample.decode(WESTERN, "replace"))
    high = [char for char in western if not char.isascii()]
    foreign = sum(not char.isascii() for run in _FOREIGN.findall(western) for char in run)
    pages = []
    if "\ufffd" in western or (len(set(high)) >= 2 and len(high) >= 4 and 2 * foreign > len(high)):
        pages = _ranked(sample)
    latin = ["cp1250", WESTERN] if len(_SYMBOL_IN_WORD.findall(western)) >= 2 else [WESTERN, "cp1250"]
    return next((page for page in [*pages, *latin] if _decodes(data, page)), None)


def _decodes(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeError:
        return False
    return True


def _ranked(sample: bytes) -> list[str]:
    scores = {}
    for place, page in enumerate([*_ALPHABETS, *_EAST_ASIAN]):
        match = from_bytes(sample, cp_isolation=[page], threshold=10, enable_fallback=False).best()
        if match is not None:
            judge: Callable[[str, str], float] = _as_alphabet if page in _ALPHABETS else _as_east_asian
            scores[page] = judge(str(match), page) + 0.1 * (match.coherence - min(match.chaos, 0.5)) - 0.005 * place
    return sorted((page for page in scores if scores[page] >= _LEAST_ORDINARY), key=lambda page: -scores[page])


def _as_alphabet(text: str, page: str) -> float:
    """From 0 to 1: whole words in the script, in a usual letter case, and in its language's commonest letters."""
    script, language = _ALPHABETS[page]
    commonest, total = FREQUENCIES[language][:12], 0.0
    for word in re.findall(r"[^\W\d_]{2,}", text):
        in_script = all(unicodedata.name(char, "").startswith(script) for char in word)
        if in_script and (word[1:] == word[1:].lower() or word.isupper()):
            total += sum((0.45 if word.isupper() else 0.55) + 0.45 * (char in commonest) for char in word.lower())
    return total / max(sum(not char.isascii() for char in text), 1)


def _as_east_asian(text: str, page: str) -> float:
    """From 0 to 1: characters of everyday use, and the language's commonest."""
    first, last, language = _EAST_ASIAN[page]
    characters = [char for char in text if not char.isascii() and char not in "，。、？！：（）「」"]
    # Korean's range lies inside that of Chinese, which a longer text would be unlikely to keep to.
    usual = 0.86 if language == "Korean" and len(set(characters)) >= 7 else 0.8

    def ordinary(char: str) -> float:
        if language == "Japanese" and "ぁ" <= char <= "ー":
            return 1.0
        code = char.encode(page, "replace")
        if not first <= code <= last or len(code) != 2 or (first[1] == 0xA1 and code[1] < 0xA1):
            return 0.0
        return 1.0 if char in FREQUENCIES[language] else usual

    return sum(map(ordinary, characters)) / max(len(characters), 1)
