"""What the benchmarks share: child processes, peak memory and Markdown tables."""

import json
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent


def peak_memory() -> float:
    """Give this process's peak resident memory in GiB."""
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def use_kernels() -> None:
    """Have hglm use its compiled loops from the first fit on, as a long session comes to do."""
    from hglm.linalg import compiled

    compiled.account.settle()


def records(
    command: Sequence[str], limit: float, quiet: bool = True, **options: Any
) -> list[dict[str, Any]]:
    """Run a command and read its lines of JSON; past the time limit, those that it got to."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE if quiet else None}
    try:
        done = subprocess.run(command, **streams, timeout=limit, cwd=ROOT, **options)
    except subprocess.TimeoutExpired as late:
        output = late.stdout or b""
    else:
        output = done.stdout
        if done.returncode:
            print((done.stderr or b"").decode(errors="replace")[-600:], file=sys.stderr)
            return [{"failed": True}]
    return [json.loads(line) for line in output.splitlines() if line.startswith(b"{")]


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Write a table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
