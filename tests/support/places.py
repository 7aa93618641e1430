"""Where the tests find the repository's files."""

from pathlib import Path

SUPPORT = Path(__file__).parent
TESTS = SUPPORT.parent
ROOT = TESTS.parent

# The folders that an example in the docs may use, and the fixture that makes each.
FOLDERS = {
    "runs/phones": "phone_run",
    "runs/words": "word_run",
    "runs/network": "network_run",
    "runs/ctc": "ctc_run",
    "my-wav2vec2": "wav2vec2",
}
