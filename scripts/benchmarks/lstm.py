"""Runs the first script of docs/lightning.md with each module and layer, and prints its table.

usage: python scripts/benchmarks/lstm.py CORPUS
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/lightning.md"
COLUMNS = {
    "`ChainLayer`": {},
    "`SemiMarkovLayer`, `max_duration=20`": {
        "ChainLayer(data.num_labels)": "SemiMarkovLayer(data.num_labels, max_duration=20)"
    },
    "`ChainLayer`, `devices=2`": {"devices=1": "devices=2"},
}
REPORT = """
if trainer.is_global_zero:
    print("error", trainer.callback_metrics["test/error"].item())
"""


def measure(changes: dict[str, str]) -> float:
    script = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[0]
    for old, new in changes.items():
        if old not in script:
            sys.exit(f"{PAGE}: the script no longer has {old}")
        script = script.replace(old, new)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "lstm.py").write_text(script + REPORT, "utf-8")
        done = subprocess.run([sys.executable, "lstm.py"], cwd=folder, capture_output=True)
    if done.returncode:
        sys.exit(done.stderr.decode())
    return float(done.stdout.split()[-1])


def main(corpus: str) -> None:
    print("| |", " | ".join(COLUMNS), "|\n" + "|---" * (len(COLUMNS) + 1) + "|")
    for module in ("HingeModule", "SoftmaxMarginModule", "CmlModule"):
        common = {"HingeModule": module, '"my-corpus"': repr(str(Path(corpus).resolve()))}
        errors = (f"{measure(common | changes):.1f}" for changes in COLUMNS.values())
        print(f"| `{module}` |", " | ".join(errors), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
