"""The native kernels as torch operators. Nothing else imports the extension modules.

This is the layer under the search spaces. Programs normally use those, such as `ssvm_torch.Chain`.
"""

from ssvm_torch.ops.calls import on_host
from ssvm_torch.ops.library import counts, gap, log_sum, paths

__all__ = ["counts", "gap", "log_sum", "on_host", "paths"]
