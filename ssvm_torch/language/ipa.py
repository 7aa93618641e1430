"""The nearest English phone to a phone of the IPA, of X-SAMPA or of ARPAbet."""

# ruff: noqa: RUF001
import unicodedata
from collections.abc import Collection

# Sequences come before their first symbols. Capitals and signs are X-SAMPA's.
_NEAREST = {
    "AA": "a ɑ ɒ ɶ A Q",
    "AE": "æ {",
    "AH": "ə ʌ ɐ ɘ ɤ ɵ @ V 6 7",
    "AO": "ɔ O",
    "AW": "aʊ au aU",
    "AY": "aɪ ai aI",
    "EH": "ɛ œ E 9",
    "ER": "ɜ ɝ ɚ ɞ 3",
    "EY": "e eɪ ei",
    "IH": "ɪ ɨ ʏ ᵻ I Y 1",
    "IY": "i y",
    "OW": "o oʊ əʊ @U",
    "OY": "ɔɪ ɔi oi OI",
    "UH": "ʊ ø ɯ U M 2",
    "UW": "u ʉ }",
    "B": "b ɓ ʙ",
    "CH": "tʃ tɕ ʈʂ tʂ ts ʧ ʦ ʨ cç tS",
    "D": "d ɗ ɖ ɾ ɽ 4",
    "DH": "ð D",
    "F": "f ɸ pf",
    "G": "ɡ g ɠ ɢ ɟ ʄ ɣ ʛ G",
    "HH": "h ɦ x χ ħ ç ʜ ʕ X C",
    "JH": "dʒ dʑ ɖʐ dʐ dz ʤ ʣ ʥ ɟʝ dZ",
    "K": "k q c ǃ ǂ ǁ",
    "L": "l ɫ ɭ ʎ ʟ ɺ ł L 5",
    "M": "m ɱ F",
    "N": "n ɲ ɳ J",
    "NG": "ŋ ɴ N",
    "P": "p ʘ",
    "R": "r ɹ ɻ ʁ ʀ R",
    "S": "s ß",
    "SH": "ʃ ɕ ʂ ɬ ɧ S",
    "T": "t ʈ ʔ ʡ ǀ ?",
    "TH": "θ T",
    "V": "v β ʋ ⱱ B",
    "W": "w ʍ ɰ",
    "Y": "j ʝ ɥ H",
    "Z": "z",
    "ZH": "ʒ ʑ ʐ ɮ Z",
}
_ENGLISH = {symbol: phone for phone, symbols in _NEAREST.items() for symbol in symbols.split()}
_ARPABET = {x: x for x in _NEAREST} | {"AX": "AH", "IX": "IH", "AXR": "ER", "DX": "D", "UX": "UW"}


def nearest_english(phones: Collection[str]) -> dict[str, str]:
    """For those phones of one set that have such a neighbour. Diacritics are ignored."""
    arpabet = {x: _ARPABET[y] for x in phones if (y := x.rstrip("012").upper()) in _ARPABET}
    if 10 * len(arpabet) >= 8 * len(phones) and any(len(x) > 1 for x in arpabet.values()):
        return arpabet
    return {x: found for x in phones if (found := _nearest(x))}


def _nearest(phone: str) -> str | None:
    letters = unicodedata.normalize("NFD", phone)
    bare = "".join(x for x in letters if unicodedata.category(x) not in ("Mn", "Lm", "Sk"))
    if len(bare.rstrip("0123456789:\\`")) > 3:  # a name, and no symbol
        return None
    if phone.startswith("ç"):  # its cedilla is no diacritic
        return _ENGLISH["ç"]
    return _ENGLISH.get(bare[:2]) or _ENGLISH.get(bare[:1])
