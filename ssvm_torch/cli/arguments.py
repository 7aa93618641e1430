"""The command line's grammar."""

import argparse
from collections.abc import Callable
from pathlib import Path

import ssvm_torch


def _positive(kind: type) -> Callable[[str], float]:
    def positive(text: str) -> float:
        if not 0 < (value := kind(text)) < 2**62:
            raise ValueError(text)
        return value

    return positive


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "model",
        type=Path,
        metavar="MODEL",
        help="english, a model or run folder, or hf:NAME on the Hugging Face hub",
    )
    command.add_argument(
        "--trusted", action="store_true", help="let the model import code from elsewhere"
    )


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ssvm", description=ssvm_torch.__doc__, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=ssvm_torch.__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        name: str, summary: str, module: str = "", model: bool = True, decodes: bool = False
    ) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module or name)
        if model:
            _add_model(added)
            added.add_argument(
                "--device", default="cpu", help="where the network runs, such as cuda; default: cpu"
            )
            words = added.add_argument_group("for word models")
            words.add_argument("--lexicon", type=Path, metavar="FILE", help="replaces the model's")
            words.add_argument(
                "--language-model", type=Path, metavar="ARPA", help="replaces the model's"
            )
            words.add_argument(
                "--add-words", type=Path, metavar="FILE", help="a lexicon to add to the model's"
            )
            words.add_argument("--beam", type=_positive(float), help="wider is slower and safer")
            added.set_defaults(rescore=None, hotwords=None, guess=None, refine=None, strict=None)
            added.set_defaults(detect_speech=None)
            if decodes:
                words.add_argument(
                    "--rescore", type=Path, metavar="ARPA", help="rescores the lattices, exactly"
                )
                words.add_argument(
                    "--hotwords",
                    type=Path,
                    metavar="FILE",
                    help="phrases to favour: one a line, any weight after a tab",
                )
                words.add_argument(
                    "--detect-speech",
                    action=argparse.BooleanOptionalAction,
                    help="and find no words elsewhere; default: as the model says",
                )
        return added

    command("train", "train a model; `ssvm train --help` lists the settings", model=False)

    evaluate = command("eval", "measure a model's error rate on a corpus", "evaluate", decodes=True)
    evaluate.add_argument("corpus", type=Path, metavar="CORPUS")
    evaluate.add_argument("--json", action="store_true", help="print one JSON object")
    evaluate.add_argument(
        "--split",
        choices=["train", "dev", "test", "all"],
        help="default: test if the corpus has it, and otherwise all",
    )
    evaluate.add_argument(
        "--worst",
        type=_positive(int),
        metavar="N",
        help="also list the N worst utterances and speakers, with their errors aligned",
    )

    compare = command("compare", "find the change in error from one run to another", model=False)
    compare.add_argument("a", type=Path, metavar="A", help="the run folder to measure from")
    compare.add_argument("b", type=Path, metavar="B", help="the other run folder")
    compare.add_argument("--json", action="store_true", help="print one JSON object")
    compare.add_argument(
        "--split", choices=["dev", "test"], help="default: test if both have it, and otherwise dev"
    )

    decode = command("decode", "transcribe audio", decodes=True)
    decode.add_argument(
        "audio", type=Path, nargs="+", metavar="AUDIO_OR_FOLDER", help="or - for a pipe"
    )
    decode.add_argument(
        "--rate",
        type=_positive(int),
        metavar="HZ",
        help="of a pipe's raw 16-bit samples; default: the model's",
    )
    decode.add_argument(
        "--format",
        choices=["text", "ctm", "textgrid", "json", "srt", "vtt", "slf", "mesh"],
        default="text",
        help="slf is a lattice, and mesh a confusion network",
    )
    decode.add_argument(
        "--nbest",
        type=_positive(int),
        default=1,
        metavar="N",
        help="up to N word sequences, as text or json",
    )
    decode.add_argument("--out", type=Path, metavar="DIR", help="write one file a recording")

    align = command("align", "find the times of a corpus's words and phones")
    align.add_argument("corpus", type=Path, metavar="CORPUS", help="or one recording")
    align.add_argument("--plot", action="store_true", help="also draw spectrograms with the tiers")
    align.add_argument(
        "--guess",
        action=argparse.BooleanOptionalAction,
        help="the pronunciations of unknown words; default: as the model says",
    )
    align.add_argument(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="the boundaries, by spectral change; default: as the model says",
    )
    align.add_argument(
        "--strict",
        action=argparse.BooleanOptionalAction,
        help="make every word and all speech match; default: as the model says",
    )
    align.add_argument(
        "--format", choices=["textgrid", "ctm", "json", "srt", "vtt"], default="textgrid"
    )
    align.add_argument(
        "--keep-tiers",
        action="store_true",
        help="begin each TextGrid with the tiers of its TextGrid or ELAN transcript",
    )
    align.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="one file a recording"
    )
    for writer in (decode, align):
        writer.add_argument("--overwrite", action="store_true", help="replace files in DIR")

    inspect = command("inspect", "describe a corpus, and list every faulty file", model=False)
    inspect.add_argument("corpus", type=Path, metavar="CORPUS")
    inspect.add_argument("--lexicon", type=Path, metavar="FILE", help="to list unknown words")
    inspect.add_argument("--json", action="store_true", help="print one JSON object")
    for reader in (evaluate, align, inspect):
        reader.add_argument(
            "--allow-pipes", action="store_true", help="run the shell commands in a Kaldi wav.scp"
        )

    lm = command("lm", "estimate an n-gram language model from plain text", model=False)
    lm.add_argument("texts", type=Path, nargs="+", metavar="TEXT", help="a sentence a line")
    lm.add_argument(
        "--out", type=Path, metavar="ARPA", required=True, help="gzipped if it ends in .gz"
    )
    lm.add_argument("--order", type=int, default=3, metavar="N", help="default: 3, for trigrams")
    lm.add_argument("--mix", type=Path, metavar="ARPA", help="another model to mix with")
    lm.add_argument(
        "--weight",
        type=float,
        metavar="W",
        help="of the text in the mixture, between 0 and 1; default: the best on held-out text",
    )
    held_out = lm.add_mutually_exclusive_group()
    held_out.add_argument(
        "--held-out", type=Path, metavar="FILE", help="other text, to measure the model on"
    )
    held_out.add_argument(
        "--held-out-share",
        type=float,
        metavar="SHARE",
        help="or the share of the sentences to measure on; default: 0.05, and 0 for none",
    )
    lm.add_argument("--json", action="store_true", help="print one JSON object")
    lm.add_argument("--overwrite", action="store_true", help="replace the file of --out")

    export = command("export", "write a model for transformers or ONNX Runtime", model=False)
    _add_model(export)
    export.add_argument("--format", choices=["transformers", "onnx"], default="transformers")
    export.add_argument("--out", type=Path, metavar="DIR", required=True, help="a new folder")

    cache = command("cache", "show what the cache holds, and remove what is unused", model=False)
    cache.add_argument(
        "folder", type=Path, nargs="?", metavar="FOLDER", help="default: ~/.cache/ssvm-torch"
    )
    cache.add_argument(
        "--remove-unused",
        type=float,
        metavar="DAYS",
        help="remove what no run has opened for so many days; 0 removes everything",
    )
    cache.add_argument("--json", action="store_true", help="print one JSON object")

    command("doctor", "show versions and hardware, and test the kernels", model=False)
    return parser
