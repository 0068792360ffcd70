"""`planktide fetch`, against a loopback server that follows ERDDAP's griddap documentation."""

import json
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from samples import ROOT, netcdf, summary

from planktide import open_raster
from planktide.grids.readers import erddap

TIMES = np.array(["2019-04-16", "2019-05-16", "2019-06-16", "2020-05-16"], "M8[s]")
UNITS = {
    "time": "seconds since 1970-01-01T00:00:00Z",
    "altitude": "m",
    "latitude": "degrees_north",
    "longitude": "degrees_east",
}


def truth(time, lat, lon):
    return 1 + time / 1e9 + lat / 100 + lon % 360 / 1000


class Griddap(BaseHTTPRequestHandler):
    def do_GET(self):
        server, (path, _, query) = self.server, self.path.partition("?")
        assert "[" not in query, "servers refuse brackets that are not percent-encoded"
        fault = server.faults.pop(0) if server.faults and path.endswith(".nc") else None
        if isinstance(fault, int) or "/erdMH1chlamday_R2022SQ" not in path:
            return self.refuse(fault or 404)
        if path.endswith("/index.json"):
            rows = [["dimension", name, "", "double", ""] for name in server.axes]
            rows += [["attribute", name, "units", "String", UNITS[name]] for name in server.axes]
            rows += [["variable", name, "", "float", ", ".join(server.axes)] for name in ("sst", "chlor_a")]
        elif path.endswith(".json"):
            rows = [[f"{time}Z"] for time in TIMES] if query == "time" else [[float(v)] for v in server.axes[query]]
        elif np.prod([int(b) - int(a) + 1 for a, b in re.findall(r"(\d+):1:(\d+)", query)]) > server.most_values:
            return self.refuse(413)
        else:
            return self.answer(self.subset(unquote(query), fault), cut=fault == "cut")
        self.answer(json.dumps({"table": {"rows": rows}}).encode())

    def subset(self, query, fault):
        ranges = [slice(int(a), int(b) + 1) for a, b in re.findall(r"\[(\d+):1:(\d+)\]", query)]
        axes = {name: values[part] for (name, values), part in zip(self.server.axes.items(), ranges, strict=True)}
        axes["time"] = axes["time"] + 86400 * (fault == "shifted")
        mesh = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        values = np.float32(truth(mesh["time"], mesh["latitude"], mesh["longitude"]))
        self.server.sizes.append(values.size)
        variables = {name: (name, axis, {"units": UNITS[name]}) for name, axis in axes.items()}
        variables["chlor_a"] = (" ".join(axes), values, {"units": "mg m-3", "_FillValue": np.float32(np.nan)})
        return netcdf(self.server.scratch / "answer.nc", variables, form="NETCDF3_CLASSIC").read_bytes()

    def refuse(self, code):
        self.answer(f"Error {{\n    code={code};\n    message={json.dumps(self.server.message)};\n}}".encode(), code)

    def answer(self, content, code=200, cut=False):
        self.send_response(code)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if cut else content)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(erddap, "PAUSES", (0.01, 0.02))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Griddap) as own:
        own.axes = {
            "time": TIMES.astype(float),
            "latitude": np.arange(89.5, -90, -1),
            "longitude": np.arange(-179.5, 180),
        }
        own.faults, own.sizes, own.scratch = [], [], tmp_path_factory.mktemp("server")
        own.message, own.most_values = "Not today, sorry.", np.inf
        own.fetch = ("fetch", "--server", f"http://127.0.0.1:{own.server_port}/erddap/")
        threading.Thread(target=own.serve_forever, args=(0.01,), daemon=True).start()
        yield own
        own.shutdown()


def assert_true_to_the_server(path, shape):
    found = open_raster(path)
    assert found.shape == shape
    expected = truth(found["time"].astype("M8[s]").astype(float), found["lat"], found["lon"])
    assert abs(found - expected).max(skipna=False) < 1e-6


def test_a_month_is_found_on_its_sixteenth(cli, server):
    assert cli(*server.fetch, "--region", "morocco", "--time", "2019-05").code == 0
    (path,) = Path().iterdir()
    assert open_raster(path)["time"] == np.datetime64("2019-05-16")
    assert_true_to_the_server(path, (17, 19))
    assert "--overwrite" in cli(*server.fetch, "--region", "morocco", "--time", "2019-05").err


@pytest.mark.parametrize(
    ("box", "longitudes"), [((-5, 0, 5, 9), np.arange(0.5, 360)), ((175, 0, -175, 9), np.arange(-179.5, 180))]
)
def test_requests_are_split_by_size_and_at_the_seam(cli, server, monkeypatch, box, longitudes):
    server.axes = {
        "time": server.axes["time"],
        "altitude": np.zeros(1),
        "latitude": np.arange(-89.5, 90),
        "longitude": longitudes,
    }
    monkeypatch.setattr(erddap, "MAX_VALUES", 45)
    assert cli(*server.fetch, "--bbox", *box, "--time", "2019-05/2019-06", "-o", "a.nc").code == 0
    assert (max(server.sizes) <= 45, sum(server.sizes)) == (True, 180)
    assert_true_to_the_server("a.nc", (2, 9, 10))


def test_passing_faults_are_retried(cli, server):
    server.faults = [503, "cut"]
    done = cli(*server.fetch, "--region", "morocco", "-o", "a.nc")
    assert (done.code, done.err.count("Trying again")) == (0, 2)
    assert_true_to_the_server("a.nc", (17, 19))


def test_a_minute_is_waited_when_the_server_asks_for_one(cli, server, monkeypatch):
    monkeypatch.setattr(erddap.time, "sleep", (pauses := []).append)
    server.faults, server.message = [500], "There was a (temporary?) problem.  Wait a minute, then try again."
    assert (cli(*server.fetch, "--region", "morocco", "-o", "a.nc").code, pauses) == (0, [60])


def test_a_request_that_is_too_large_is_split(cli, server):
    server.most_values = 100
    assert cli(*server.fetch, "--region", "morocco", "--time", "2019", "-o", "a.nc").code == 0
    assert sum(server.sizes) == 3 * 17 * 19
    assert_true_to_the_server("a.nc", (3, 17, 19))


def test_the_servers_message_is_shown_without_its_escapes(cli, server):
    server.faults, server.message = [400], 'Bad Request: "chl" isn\'t here.\n(Try 5°N <= x.)'
    assert """400: Bad Request: "chl" isn't here. (Try 5°N <= x.)""" in cli(*server.fetch, "--region", "morocco").err


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ([None, 503, 503, 503], ("--time", "2019-04,2020-05"), "503: Not today, sorry."),
        ([400], (), "400: Not today, sorry."),
        (["shifted"], (), "another time"),
        ([], ("--dataset", "other&x"), "other%26x"),
        ([], ("--time", "2031"), "No date falls in 2031"),
        ([], ("--variable", "chl"), "sst, chlor_a"),
    ],
)
def test_a_failure_is_explained_and_leaves_no_file(cli, server, faults, options, message):
    server.faults = list(faults)
    done = cli(*server.fetch, "--region", "morocco", *options)
    assert (done.code, list(Path().iterdir())) == (2, [])
    assert message in done.err


def test_the_morocco_example(cli, server):
    text = Path(shutil.copy(ROOT / "examples/morocco.toml", ".")).read_text()
    fetch, run = (command.split() for command in re.findall("#   planktide (.*)", text))
    assert cli(*server.fetch, *fetch[1:]).code == 0
    assert cli(*run, "--no-figures").code == 0
    assert [outcome["label"] for outcome in summary("morocco-result")["results"]] == ["2019-05-16", "2020-05-16"]


def test_a_period_that_the_server_has_only_in_part_is_told(cli, server):
    assert "does not cover all of 2019, and has only" in cli(*server.fetch, "--region", "morocco", "--time", 2019).err
    assert "cover" not in cli(*server.fetch, "--region", "morocco", "--time", "2019-04/2019-06").err
    assert "cover" in cli(*server.fetch, "--region", "morocco", "--time", "2019-04/2019-07").err


@pytest.mark.parametrize("scheme", ["http://", ""])
def test_a_password_is_in_no_message(cli, server, scheme):
    server.faults = [401]
    done = cli("fetch", "--server", f"{scheme}me:s3cret@127.0.0.1:{server.server_port}/erddap", "--region", "morocco")
    assert (done.code, "s3cret" in done.err, "127.0.0.1" in done.err) == (2, False, True)
