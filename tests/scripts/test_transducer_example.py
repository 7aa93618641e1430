"""scripts/examples/transducer.py, on the synthetic corpus."""

import re

import transducer


def test_it_learns_and_reports_every_criterion(corpus, capsys):
    transducer.main([str(corpus), "--epochs=150", "--more=1"])
    rows = re.findall(
        r"^\| ([\w -]+) \| [\d.]+ ± [\d.]+ \| ([\d.]+) ±", capsys.readouterr().out, re.M
    )
    assert [name for name, _ in rows] == ["nothing", *transducer.CRITERIA]
    assert all(float(error) < 50 for _, error in rows)
