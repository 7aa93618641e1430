"""Cuts the built-in corpus from Debian's festvox-ru package.

apt-get download festvox-ru && dpkg -x festvox-ru_*.deb festvox-ru
python scripts/models/cut_russian_corpus.py festvox-ru OUT
"""

import argparse
import shutil
from pathlib import Path

import soundfile

VOICE = "usr/share/festival/voices/russian/msu_ru_nsh_clunits"
SPLITS = ["train"] * 90 + ["dev"] * 10 + ["test"] * 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("package", type=Path, help="the unpacked package")
    parser.add_argument("out", type=Path, help="receives train/, dev/ and test/")
    arguments = parser.parse_args()
    voice = arguments.package / VOICE
    recordings = sorted(voice.glob("wav/*.wav"))[: len(SPLITS)]
    if len(recordings) < len(SPLITS):
        parser.error(f"{voice}/wav holds fewer than {len(SPLITS)} recordings")
    if any((arguments.out / split).exists() for split in SPLITS):
        parser.error(f"{arguments.out} already holds a corpus")
    for recording, split in zip(recordings, SPLITS, strict=True):
        target = arguments.out / split / recording.name
        target.parent.mkdir(parents=True, exist_ok=True)
        samples, rate = soundfile.read(recording)
        soundfile.write(
            target.with_suffix(".opus"), samples, rate, "OPUS", format="OGG", compression_level=0.93
        )
        shutil.copyfile(voice / "lab" / f"{recording.stem}.lab", target.with_suffix(".lab"))


if __name__ == "__main__":
    main()
