import pytest
import speech

import ssvm_torch as ssvm
from ssvm_torch.formats.arpa import to_arpa
from ssvm_torch.language.ngrams import estimate


@pytest.mark.parametrize(("uses", "weight", "wins"), [(1, 0.95, "ab"), (3, 1.0, "twin")])
def test_a_tie_goes_to_the_word_that_is_commoner_in_training(
    train, corpus, tmp_path, uses, weight, wins
):
    """No transcript has "twin". Where the language model prefers it, there is no tie."""
    entries = {"twin": speech.WORDS["ab"]} | speech.WORDS
    (tmp_path / "words").write_text("".join(f"{x} {y}\n" for x, y in entries.items()), "utf-8")
    ngrams = estimate([[*speech.WORDS, *["twin"] * uses]], 1)
    (tmp_path / "lm.arpa").write_text(to_arpa(ngrams), "utf-8")
    language = f"data.lexicon={tmp_path / 'words'}", f"data.language_model={tmp_path / 'lm.arpa'}"
    quick = "model.context=monophone", "em.flat_start_iterations=6", "model.scorer.components=1"
    train("experiment=words_gmm", *language, *quick, "tuning.scales=[]", "tuning.penalties=[]")
    model = ssvm.load(tmp_path / "run")
    weights = {word: x for word in entries for x in model.lexicon.entries[word].values()}
    assert weights == dict.fromkeys(speech.WORDS, 1.0) | {"twin": weight}
    heard = " ".join(model.transcribe(sorted(corpus.glob("test/*/*.wav")))).split()
    assert {"ab", "twin"} & set(heard) == {wins}
