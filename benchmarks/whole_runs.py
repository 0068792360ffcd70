"""From the command's start to its finished report: this code beside a release, off Morocco and on the globe.

Usage: python benchmarks/whole_runs.py [GLOBAL_RASTER]. Without a file, the globe is synthetic. The release is taken
from this repository's history, so it needs git. It runs with the same libraries.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from scale import PLANKTIDE, measured, write_synthetic_globe

RELEASE = "f120486"
ROUNDS = 5
RUNS = {"Morocco": ["--region", "morocco"], "The globe": []}


def unpack_the_release(folder: Path) -> None:
    """As it installs, under the name planktide."""
    for source, target in {"pipeline": "", "models": "models", "grids": "grids"}.items():
        command = ["git", "-C", Path(__file__).parents[1], "archive", f"{RELEASE}:{source}"]
        with tarfile.open(
            fileobj=io.BytesIO(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        ) as tar:
            tar.extractall(folder / "planktide" / target, filter="data")


def main(scratch: Path, raster: Path) -> None:
    unpack_the_release(scratch / "release")
    # Both keep their bytecode, as an installed package does.
    usual = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environments = {"ours": usual, "released": usual | {"PYTHONPATH": str(scratch / "release")}}

    def run(version: str, options: list[str]) -> float:
        command = [*PLANKTIDE, "run", raster, *options, "-o", scratch / version, "--overwrite"]
        return measured(command, environments[version])[0]

    where = [sys.executable, "-c", "import planktide; print(planktide.__file__)"]
    if not subprocess.check_output(where, env=environments["released"], text=True).startswith(str(scratch)):
        sys.exit("The release is not the planktide that would run.")
    for version in environments:  # so that compiling is not timed
        run(version, RUNS["Morocco"])
    for label, options in RUNS.items():
        pairs = [[run(version, options) for version in environments] for _ in range(ROUNDS)]
        ours, released = (
            sorted(path.name for path in (scratch / version).glob("figures/*")) for version in environments
        )
        if ours != released:
            sys.exit("The two wrote different figures.")
        ratios = sorted(own / other for own, other in pairs)
        own, other = map(statistics.median, zip(*pairs, strict=True))
        print(
            f"{label}: {own:.1f} s against the release's {other:.1f} s, {statistics.median(ratios):.2f} times as long "
            f"({ratios[0]:.2f} to {ratios[-1]:.2f} in {ROUNDS} pairs); the report has "
            f"{(scratch / 'ours/report.html').stat().st_size / 1e6:.1f} MB",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        globe = Path(sys.argv[1] if sys.argv[1:] else Path(temporary, "globe.nc"))
        if not sys.argv[1:]:
            write_synthetic_globe(globe, 1800)
        main(Path(temporary), globe)
