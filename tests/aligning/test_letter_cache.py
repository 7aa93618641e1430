"""A learned letter-to-sound model is checked before it is taken from the cache."""

import functools
import itertools

from ssvm_torch.aligning.guessing import Guesser, LetterToSound
from ssvm_torch.language.lexicon import Lexicon


def test_a_damaged_model_is_learned_again(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(LetterToSound, "learn", functools.partial(LetterToSound.learn, steps=3))
    lexicon = Lexicon({"".join(x): {x: 1.0} for x in itertools.product("abcd", repeat=3)})
    right = Guesser(lexicon)("abcd")
    (path,) = tmp_path.rglob("*.letters")
    path.write_bytes(path.read_bytes()[:-4000] + b"\x55" * 4000)  # still a valid safetensors file
    assert right and Guesser(lexicon)("abcd") == right
    assert f"{path} in the cache is damaged" in caplog.text
