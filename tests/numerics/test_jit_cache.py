"""A stale or damaged cache of machine code is compiled again. Each test works on its own copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hil
from tests.support.processes import PATIENCE_S

PACKAGE = Path(hil.__file__).parent
KERNEL = """
from hil.numerics.jit import compiled
from hil.telemetry.ring import ROWS

@compiled
def rows():
    return ROWS
"""
PROGRAM = "from hil.kernel import rows; print(rows(), sum(rows.stats.cache_hits.values()))"


def run():
    """The value that is compiled in, and whether the machine code came from the cache."""
    environment = {**os.environ, "NUMBA_CACHE_DIR": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, env=environment, timeout=PATIENCE_S
    )
    assert (done.returncode, done.stderr) == (0, "")
    value, hits = map(int, done.stdout.split())
    return value, bool(hits)


@pytest.fixture
def cached():
    shutil.copytree(PACKAGE, "hil", ignore=shutil.ignore_patterns("__pycache__"))
    Path("hil/kernel.py").write_text(KERNEL)
    assert run() == (1 << 17, False)


def test_an_edit_to_a_constant_in_a_file_that_compiles_nothing_is_seen(cached):
    assert run() == (1 << 17, True)
    ring = Path("hil/telemetry/ring.py")
    ring.write_text(ring.read_text("utf-8").replace("1 << 17", "1 << 16"), "utf-8")
    assert run() == (1 << 16, False)


def zeroed_block(content):
    """As a power cut leaves a file whose blocks were not all written. This one lies in the machine code."""
    start = content.index(b"\x7fELF") + 64 if b"\x7fELF" in content else len(content) // 2
    return content[:start] + bytes(32) + content[start + 32 :]


@pytest.mark.parametrize(
    ("ending", "damage"),
    [("nbi", lambda content: b""), ("nbc", lambda content: content[:100]), ("nbc", zeroed_block)],
    ids=["empty index", "cut data", "zeroed machine code"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(cached, ending, damage):
    (file,) = Path("cache").rglob(f"*.{ending}")
    file.write_bytes(damage(file.read_bytes()))
    assert run() == (1 << 17, False)
    assert run() == (1 << 17, True)


def test_a_cache_file_that_can_be_neither_read_nor_replaced_costs_only_time(cached):
    (index,) = Path("cache").rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert run() == (1 << 17, False)


def test_the_packages_that_the_key_leaves_out_compile_nothing():
    from hil.numerics.jit_cache import NEVER_COMPILED

    sources = [path for name in NEVER_COMPILED for path in (PACKAGE / name).rglob("*.py")]
    assert len(sources) > len(NEVER_COMPILED)
    assert [path for path in sources if "hil.numerics.jit" in path.read_text("utf-8")] == []
