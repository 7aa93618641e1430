"""`ssvm cache`."""

from argparse import Namespace

from ssvm_torch.cli.tables import print_json, print_table
from ssvm_torch.corpora import default_cache, list_cache, prune_cache
from ssvm_torch.errors import printable


def run(arguments: Namespace) -> int:
    folder = arguments.folder or default_cache()
    days = arguments.remove_unused
    freed = 0 if days is None else prune_cache(days, folder)
    entries = list_cache(folder)
    if arguments.json:
        print_json({"folder": folder, "freed": freed, "entries": [x._asdict() for x in entries]})
        return 0
    if entries:
        rows = [[x.path.name, x.kind, x.size / 1e6, int(x.idle_days)] for x in entries]
        print_table(["entry", "what", "MB", "days unused"], rows, left=(0, 1))
    removed = "" if days is None else f", after removing {freed / 1e6:.2f} MB"
    print(f"{printable(str(folder))} holds {sum(x.size for x in entries) / 1e6:.2f} MB{removed}")
    return 0
