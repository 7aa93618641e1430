"""The hooks that build the manual. `.ci/run` builds the whole of it."""

from manual import pages

import ssvm_torch.corpora


def test_links_become_the_sites_and_broken_ones_stay_broken(tmp_path, monkeypatch):
    (docs := tmp_path / "docs").mkdir()
    readme = tmp_path / "README.md"
    for name, value in [("ROOT", tmp_path), ("DOCS", docs), ("README", readme)]:
        monkeypatch.setattr(pages, name, value)
    (tmp_path / "run.yaml").write_text("seed: 0\n")
    readme.write_text("[a](docs/a.md#top) [web](https://example.org/x)")
    (docs / "a.md").write_text(
        "[r](../README.md) [y](../run.yaml) [x](../lost) `f[0](../run.yaml)`"
    )
    sources = {}
    assert pages.relinked(readme, sources) == "[a](a.md#top) [web](https://example.org/x)"
    assert pages.relinked(docs / "a.md", sources) == (
        "[r](index.md) [y](source/run_yaml.md) [x](../lost) `f[0](../run.yaml)`"
    )
    assert "seed: 0" in pages.source_page(sources["source/run_yaml.md"])


def test_the_reference_has_every_public_name():
    assert {"ssvm_torch", "ssvm_torch.corpora", "ssvm_torch.ops"} <= set(pages.public_modules())
    lines = pages.reference_page("ssvm_torch.corpora").splitlines()
    listed = [line.rpartition(".")[2] for line in lines if line.startswith("::: ")]
    assert listed == ssvm_torch.corpora.__all__
