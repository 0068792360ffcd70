"""A job imports only the libraries that it uses. Any xarray object imports dask, and so does pint."""

import subprocess
import sys

import pytest
from rivers import write_bay
from samples import table

GEOGRAPHIC = {"rasterio", "pyproj", "shapely", "cartopy", "exactextract", "pyogrio", "cmocean"}
SOLVING = {"numba", "dask.array", "matplotlib", "scipy.linalg", "scipy.special"}  # pint imports the bare scipy
JOBS = {
    "help": ("run --help", 0, {"numpy", "dask", "xarray", "sympy", *SOLVING}),
    "a mistake in an option": ("run plankton-reference --set delta9=1", 2, SOLVING | GEOGRAPHIC),
    "a mistake in a table": ("run bay.csv --loads wrong.csv --target 9", 2, SOLVING | GEOGRAPHIC),
    "a single cell": ("run plankton-reference", 0, GEOGRAPHIC | {"distributed", "scipy.optimize"}),
    "a bay's plan": ("run bay.csv --loads loads.csv --target 9", 0, GEOGRAPHIC | {"distributed"}),
    "a bay's calibration": ("calibrate bay.csv --loads loads.csv", 0, GEOGRAPHIC | {"distributed"}),
}


@pytest.mark.parametrize(("arguments", "status", "unused"), JOBS.values(), ids=JOBS)
def test_a_job_imports_only_what_it_uses(arguments, status, unused):
    write_bay(6)
    table("wrong.csv", "date,TN (t/month)", [("2001-01", 5), ("2001-02", "much"), ("2001-03", "more")])
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import planktide.cli as c; exit(c.main())"
    )
    done = subprocess.run([sys.executable, "-c", script, *arguments.split()], capture_output=True, text=True)
    imported = set(done.stdout.splitlines()[-1].split())
    assert (done.returncode, "planktide.cli" in imported) == (status, True), done.stderr
    assert imported & unused == set()
