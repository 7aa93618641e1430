"""Tables, aligned errors and JSON on terminals of several kinds, and the message for memory."""

import io
import json
import sys
from unittest.mock import Mock

import pytest
import torch

from ssvm_torch.cli.evaluate import alignment_lines
from ssvm_torch.cli.tables import print_json, print_table


def test_wide_and_combining_letters_keep_their_columns(capsys):
    pairs = [("日本語", "ab"), ("q\u0303", "q\u0303"), ("", "कुछ"), ("x", "")]
    assert list(alignment_lines(pairs)) == [
        "  said  日本語 q\u0303 *  x",
        "  heard ab     q\u0303 कुछ *",
        "        S        I  D",
    ]
    print_table(["name", "n"], [["日本語", 1], ["q\u0303", 22], ["a\nb", 3.0]])
    assert capsys.readouterr().out.splitlines() == [
        "name       n",
        "日本語     1",
        "q\u0303         22",
        "a%0Ab   3.00",
    ]


def test_a_long_alignment_goes_on_below():
    words = [f"word{i}" for i in range(40)]
    lines = list(alignment_lines([(x, "") for x in words]))
    assert len(lines) == 9 and max(map(len, lines)) <= 100
    assert [x for line in lines[::3] for x in line.split()[1:]] == words


@pytest.mark.parametrize("encoding", ["ascii", "latin-1", "utf-8"])
@pytest.mark.parametrize("text", ["é語\U0001f600", "a\x85b\u2028c"])
def test_json_is_valid_in_any_encoding(monkeypatch, encoding, text):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace", write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    print_json({text: [text]})
    (line,) = terminal.buffer.getvalue().decode().splitlines()
    assert json.loads(line) == {text: [text]}


def test_only_a_lack_of_memory_is_called_one(command, monkeypatch):
    def inspect(effect):
        monkeypatch.setattr("ssvm_torch.cli.inspect.run", Mock(side_effect=effect))
        return command("inspect", "corpus", status=1).err

    for effect in MemoryError(), torch.OutOfMemoryError("any text"), lambda _: torch.empty(2**58):
        assert "out of memory" in inspect(effect)
    with pytest.raises(RuntimeError):
        inspect(RuntimeError("a bug, whose message says 'out of memory'"))
