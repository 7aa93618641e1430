"""Prints what each CUDA kernel takes of a GPU, from nvcc and ptxas. It needs no GPU.

python scripts/benchmarks/gpu_resources.py [COMPUTE_CAPABILITY]
"""

import argparse
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).parents[2] / "csrc"
THREADS = 256  # in the largest block
_WARPS = {75: 32, 80: 64, 86: 48, 89: 48, 90: 64}  # that a multiprocessor can hold
_SPACES = {"Segment": "Chain and SemiMarkov", "Graph": "Graph", "Ctc": "Ctc"}


class Kernel(NamedTuple):
    name: str
    registers: int  # of a thread
    spilled: int  # bytes
    float64: list[str]  # its PTX instructions that compute in float64

    def occupancy(self, capability: int) -> float:
        """The share of a multiprocessor's warps that its 65,536 registers leave room for."""
        blocks = 65536 // (-(-self.registers // 8) * 8 * THREADS)
        return min(blocks * THREADS / 32 / _WARPS[capability], 1)


def _name(symbol: str) -> str:
    """From a mangled name such as ...search_kernelINS0_9CtcSearchIfLNS0_4ModeE1E..."""
    if "structure" in symbol:  # its template's arguments say what it is
        signature = subprocess.run(["c++filt", symbol], capture_output=True, text=True, check=True)
        return re.sub(
            r"\w+::|^void |\(ssvm::cuda::Mode\)|\(ssvm::struct.*", "", signature.stdout.strip()
        )
    if found := re.search(r"sort_kernelI([fd])", symbol):
        space, job, precision = "Graph", "sorting arcs", found[1]
    else:
        found = re.search(r"([a-z]+)_kernel.*?\d([A-Z][a-z]+)SearchI([fd]).*?ModeE(\d)", symbol)
        assert found, symbol
        space, precision = _SPACES[found[2]], found[3]
        job = (
            "counts" if found[1] == "count" else ("best path", "sums", "covariance")[int(found[4])]
        )
    return f"{space}, {job}, {'float32' if precision == 'f' else 'float64'}"


def measure(capability: int) -> list[Kernel]:
    target = f"-arch=sm_{capability}"
    with tempfile.TemporaryDirectory() as folder:
        ptx = Path(folder, "kernels.ptx")
        source = f"-I{SOURCES}", SOURCES / "cuda/launch.cu"
        subprocess.run(["nvcc", "-std=c++20", "-ptx", target, *source, "-o", ptx], check=True)
        assemble = ["nvcc", "-cubin", target, "-Xptxas=-v", ptx, "-o", ptx.with_suffix(".cubin")]
        report = subprocess.run(assemble, capture_output=True, text=True, check=True).stderr
        bodies = dict(x.split("(", 1) for x in ptx.read_text().split(".entry ")[1:])
    pattern = r"entry function '(\S+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    wide = re.compile(r"^\s+(?:@\S+ )?(?!ld|st|mov|selp|\.)(\S*\.f64\S*)", re.MULTILINE)
    return sorted(
        Kernel(_name(symbol), int(registers), int(spilled), wide.findall(bodies[symbol]))
        for symbol, spilled, registers in re.findall(pattern, report, re.DOTALL)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("capability", nargs="?", type=int, default=80, choices=_WARPS)
    capability = parser.parse_args().capability
    if not shutil.which("nvcc"):
        parser.error("nvcc is not on the PATH")
    print("| Kernel | Registers | Bytes spilled | Occupancy | float64 instructions |")
    print("|---|---|---|---|---|")
    for x in measure(capability):
        cells = x.name, x.registers, x.spilled, f"{x.occupancy(capability):.0%}", len(x.float64)
        print(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
