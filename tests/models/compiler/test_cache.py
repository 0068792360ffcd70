"""The cache of compiled kernels."""

import os
import subprocess
import sys
from pathlib import Path


def test_a_damaged_or_unwritable_cache_costs_only_a_recompile():
    def run(cache):
        command = [sys.executable, "-m", "planktide", "run", "predator-prey-a-baseline", "--no-figures", "--overwrite"]
        done = subprocess.run(command, env=os.environ | {"PLANKTIDE_CACHE": cache}, capture_output=True, text=True)
        assert "0.50958255" in done.stdout, done.stderr
        return done.stderr

    assert "Compiling" in run("cache")
    assert "Compiling" not in run("cache")
    code = next(Path("cache").glob("*/__pycache__/*.nbc"))
    code.write_bytes(code.read_bytes()[:-200] + bytes(200))
    assert "Compiling" in run("cache")
    assert "Compiling" not in run("cache")
    Path("file").touch()
    assert "Cannot write the cache" in run("file/cache")
