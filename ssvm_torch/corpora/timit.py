"""TIMIT's conventions, applied to a folder that turns out to hold it."""

import dataclasses
import re

from ssvm_torch.corpora.corpus import Corpus, Utterance

# Its 61 labels are trained as 48 and q, and scored as 39 (Lee and Hon 1989).
_RENAME = {"ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw"}
_RENAME |= dict.fromkeys(["h#", "pau"], "sil") | dict.fromkeys(["bcl", "dcl", "gcl"], "vcl")
_RENAME |= dict.fromkeys(["kcl", "pcl", "tcl"], "cl")
_FOLD: dict[str, str | None] = {
    "ao": "aa",
    "ax": "ah",
    "el": "l",
    "en": "n",
    "ix": "ih",
    "zh": "sh",
}
_FOLD |= {"cl": "sil", "vcl": "sil", "epi": "sil", "q": None}

# The core test set, and the usual development set of 50 other test speakers.
_TEST = """mdab0 mwbt0 felc0 mtas1 mwew0 fpas0 mjmp0 mlnt0 fpkt0 mlll0 mtls0 fjlm0 mbpm0 mklt0 fnlp0
mcmj0 mjdh0 fmgd0 mgrt0 mnjm0 fdhc0 mjln0 mpam0 fmld0"""
_DEV = """faks0 fdac1 fjem0 mgwt0 mjar0 mmdb1 mmdm2 mpdf0 fcmh0 fkms0 mbdg0 mbwm0 mcsh0 fadg0 fdms0
fedw0 mgjf0 mglb0 mrtk0 mtaa0 mtdt0 mthc0 mwjg0 fnmr0 frew0 fsem0 mbns0 mmjr0 mdls0 mdlf0 mdvc0
mers0 fmah0 fdrw0 mrcs0 mrjm4 fcal1 mmwh0 fjsj0 majc0 mjsw0 mreb0 fgjd0 fjmg0 mroa0 mteb0 mjfc0
mrjr0 fmml0 mrws1"""
SPLITS = dict.fromkeys(_TEST.split(), "test") | dict.fromkeys(_DEV.split(), "dev")

_NAME = re.compile(r"(?i)(.*/)?dr[1-8][/-][fm][a-z]{3}\d/s[aix]\d+(\.wav)?")


def _usual_split(utterance: Utterance) -> str | None:
    """None for a test speaker who is in neither the core test set nor the development set."""
    if utterance.split != "test":
        return "train"
    return SPLITS.get((utterance.speaker or "").lower()[-5:])


def as_timit(corpus: Corpus) -> Corpus:
    """Any other corpus is returned as it is.

    With the LDC's test folder, the SA sentences and the other test speakers are left out. A copy
    without it, such as NLTK's sample, keeps all that it has.
    """
    if not corpus.utterances or not all(_NAME.fullmatch(u.name) for u in corpus.utterances):
        return corpus
    # Some copies have SA1.WAV.wav, a conversion, beside SA1.WAV.
    kept = [u for u in corpus.utterances if not u.name.lower().endswith(".wav")]
    if corpus["test"] and not corpus["dev"]:
        kept = [
            dataclasses.replace(u, split=split)
            for u in kept
            if (split := _usual_split(u)) and not u.audio.name.lower().startswith("sa")
        ]
    return dataclasses.replace(
        corpus, utterances=tuple(kept), layout="TIMIT", rename=_RENAME, fold=_FOLD
    )
