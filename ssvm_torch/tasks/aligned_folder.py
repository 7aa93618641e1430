"""The folder into which a corpus is aligned."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ssvm_torch.corpora import Corpus, Utterance
from ssvm_torch.errors import InputError
from ssvm_torch.formats import elan, textgrid
from ssvm_torch.formats.labels import Turns
from ssvm_torch.formats.transcription import Doubt
from ssvm_torch.recognizer import Recognizer, Transcription
from ssvm_torch.tasks import output, report
from ssvm_torch.tasks.report import AlignedUtterance
from ssvm_torch.tasks.timelines import Timeline, length, on_clock, pages, plot

log = logging.getLogger(__name__)

FORMATS = ("textgrid", "ctm", "json", *output.SUBTITLES)

_PRODUCTS = (".png", *(output.SUFFIXES[x] for x in FORMATS))
_TIER_READERS = {".textgrid": textgrid.read_all_tiers, ".eaf": elan.read_all_tiers}


@dataclass(frozen=True)
class AlignedFolder:
    """Where the results go. `recordings` has each one's utterances."""

    path: Path
    form: str
    plot: bool
    keep_tiers: bool
    recordings: Mapping[str, list[Utterance]]
    _doubts: list[tuple[str, Doubt]] = field(default_factory=list)

    def check(self, corpus: Corpus, overwrite: bool) -> None:
        out = self.path.resolve()
        root = corpus.root.resolve()
        beside = (
            corpus.layout == "folder" and root.is_file() and out == corpus.root.parent.resolve()
        )
        if beside or out.is_relative_to(root):
            raise InputError(f"{self.path}: lies inside the corpus, which is never written to")
        output.check_paths(self.path, self._all_files(), overwrite)

    def write(
        self, name: str, turns: list[tuple[Utterance, Transcription]], late: float | None
    ) -> None:
        """A recording with no aligned turn gets no files, and keeps none from an earlier run."""
        if not turns:
            output.remove(self._files(name))
            return
        timeline = Timeline.of_turns(sorted(turns, key=lambda x: x[0].source.span or (0, 0)), late)
        output.write_result(self.path, name, [timeline], self.form, self._kept(turns[0][0]))
        self._doubts.extend((x.name, y) for x, z in turns for y in on_clock(x, z, z.doubts))
        if self.plot:
            plot(self.path, name, turns[0][0], timeline)

    def finish(self, model: Recognizer, corpus: Corpus, rows: list[AlignedUtterance]) -> None:
        if (self.path / report.REPORT).exists():
            self._warn_of_older_results(corpus)
        report.write_unknown(self.path, model, rows)
        report.write_doubts(self.path, self._doubts)
        if rows:
            report.write_report(self.path, rows)
        else:
            output.remove([self.path / report.REPORT])

    def _kept(self, utterance: Utterance) -> Turns:
        path = utterance.transcript
        if not self.keep_tiers or path is None or path.suffix.lower() not in _TIER_READERS:
            return {}
        return _TIER_READERS[path.suffix.lower()](path)

    def _warn_of_older_results(self, corpus: Corpus) -> None:
        """Other formats and other recordings may be wanted there, so they are not removed."""
        own = set(self._all_files())
        root = corpus.root.resolve()
        found = (x for x in self.path.rglob("*") if x.suffix in _PRODUCTS and x not in own)
        if older := sorted(x for x in found if not x.resolve().is_relative_to(root)):
            log.warning(
                "Files that this run has not written are kept: %d, such as %s", len(older), older[0]
            )

    def _all_files(self) -> list[Path]:
        lists = [self.path / x for x in report.FILES]
        return lists + [x for name in self.recordings for x in self._files(name)]

    def _files(self, name: str) -> list[Path]:
        paths = output.result_paths(self.path, name, self.form)
        if self.plot:
            paths += [x for x, _ in pages(self.path, name, length(self.recordings[name][0]))]
        return paths
