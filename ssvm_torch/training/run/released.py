"""What programs written against an earlier release find in `ssvm_torch.training.run`."""

from omegaconf import DictConfig

from ssvm_torch.schema import leaves
from ssvm_torch.training.run.request import Request, settings_for
from ssvm_torch.training.run.training import carry_out
from ssvm_torch.training.settings import resolved


def train(config: DictConfig) -> dict[str, float]:
    """Runs a config that the caller has composed. Returns what it writes to `metrics.json`."""
    tree = resolved(config)
    whole_command = [key for key in leaves(tree) if not key.startswith(("model.", "features."))]
    return carry_out(Request(settings_for(tree, whole_command))).metrics
