"""`ssvm export`."""

from argparse import Namespace

from ssvm_torch.errors import printable
from ssvm_torch.tasks import export


def run(arguments: Namespace) -> int:
    out = export(arguments.model, arguments.out, format=arguments.format, trusted=arguments.trusted)
    print(printable(f"Wrote {out}"))
    return 0
