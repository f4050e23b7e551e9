"""The whole chaos run, on each link in turn."""

import argparse
import tempfile

from tests.chaos.run import chaos
from tests.support.forkserver import forkserver

parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--faults", type=int, default=100, help="of processes, on each link")
parser.add_argument("--messages", type=int, default=50_000, help="bad ones, on each link")
arguments = parser.parse_args()
with forkserver():
    for link in ("libzmq", "direct"):
        with tempfile.TemporaryDirectory() as folder:
            done = chaos(folder, link, f"{arguments.seed} {link}", arguments.faults, arguments.messages)
        print(f"{link}: no crash, hang or wrong voltage; {done.pop('plant')}")
        for name, counts in done.items():
            print(f"  {counts.total()} {name}: {', '.join(f'{key} {count}' for key, count in sorted(counts.items()))}")
