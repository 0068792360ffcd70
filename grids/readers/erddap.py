"""Download a box of chlorophyll from an ERDDAP server's griddap service.

The axes are fetched first and every request is made by index. That way neither a descending latitude, nor
longitudes of 0..360, nor ERDDAP's choice of the closest date can bring other cells than those asked for.
"""

import html
import json
import logging
import re
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path
from typing import Any
from urllib.parse import quote

import netCDF4
import numpy as np
import requests

from planktide.grids.errors import GridError
from planktide.grids.readers.coordinates import role
from planktide.grids.readers.options import Reading, ReadOptions
from planktide.grids.readers.rasters.containers import open_netcdf
from planktide.grids.readers.times import decode_times
from planktide.grids.readers.variables import choose_variable
from planktide.grids.space import longitudes
from planktide.grids.space.regions import Box, describe_box
from planktide.grids.time import dates

log = logging.getLogger(__name__)

MAX_VALUES = 25_000_000  # in one request: at most 200 MB, well under ERDDAP's 2 GB limit for .nc
PAUSES = (2, 10, 60, 120)  # seconds before each new try, unless the server asks for more
_LONGEST_PAUSE = 600
_TOO_LARGE = 413
_PASSING = (408, 429, 500, 502, 503, 504)
_STALE = re.compile(r"actual_range|_FillValue|geospatial_(lat|lon)_(min|max)|time_coverage_(start|end)|\w+most_\w+")


class _TooLarge(GridError):
    """The server will not send so much at once."""


@dataclass(frozen=True)
class Selection:
    """The wanted positions along one of the dataset's axes, and their values."""

    name: str
    kind: str | None
    positions: np.ndarray
    values: np.ndarray

    def runs(self, longest: int) -> Iterator[slice]:
        """Stretches of consecutive positions."""
        breaks = [0, *(np.flatnonzero(np.diff(self.positions) != 1) + 1), len(self.positions)]
        for first, stop in pairwise(breaks):
            yield from (slice(start, min(start + longest, stop)) for start in range(first, stop, longest))


def fetch(path: Path, server: str, dataset: str, box: Box, when: object = None, variable: str | None = None) -> str:
    """Write one NetCDF file, whole or not at all, and describe it. With no `when`, take the latest date."""
    if not re.match("https?://", server):
        raise GridError(f"The server '{_shown(server)}' is not a web address. Write it as https://HOST/erddap.")
    base = re.sub(r"(/(griddap|index\.html))?/*$", "", server)
    name = quote(dataset, safe="")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fetch-", dir=path.parent) as scratch:
        piece, draft = Path(scratch) / "piece", Path(scratch) / "draft.nc"
        axes, variables = _describe(_rows(f"{base}/info/{name}/index.json", piece), dataset)
        try:
            chosen = choose_variable(variables, Reading(path, ReadOptions(variable=variable)))
        except GridError as error:
            raise GridError(f"Cannot use the dataset {dataset}: {error}") from error
        address = f"{base}/griddap/{name}"
        selections = [
            _select(axis, role(axis, attributes), _rows(f"{address}.json?{quote(axis, safe='')}", piece), box, when)
            for axis, attributes in axes.items()
        ]
        with netCDF4.Dataset(draft, "w") as target:
            waiting = deque(_requests(selections))
            while waiting:
                runs = waiting.popleft()
                ranges = "".join(
                    f"[{s.positions[r][0]}:1:{s.positions[r][-1]}]" for s, r in zip(selections, runs, strict=True)
                )
                log.info("Downloading %s%s", chosen, ranges)
                try:
                    _download(f"{address}.nc?{quote(chosen + ranges, safe=':')}", piece)
                except _TooLarge:
                    if all(run.stop - run.start == 1 for run in runs):
                        raise
                    log.info("That is more than the server sends at once, so it is asked for in halves.")
                    waiting.extendleft(reversed(_halves(runs)))
                    continue
                _copy(piece, target, chosen, selections, runs)
        draft.replace(path)
    return f"{chosen}: " + " x ".join(f"{len(s.positions)} {s.name}" for s in selections)


def _shown(address: str) -> str:
    """Without any name and password."""
    return re.sub(r"^(\w+:/+)?.*@", r"\1", address, flags=re.DOTALL)


def _halves(runs: tuple[slice, ...]) -> list[tuple[slice, ...]]:
    """A request cut in two, along the first axis on which it has more than one position."""
    axis, run = next((axis, run) for axis, run in enumerate(runs) if run.stop - run.start > 1)
    middle = (run.start + run.stop) // 2
    return [(*runs[:axis], half, *runs[axis + 1 :]) for half in (slice(run.start, middle), slice(middle, run.stop))]


def _download(url: str, file: Path) -> None:
    """Save the answer to a request, trying again after a fault that may pass."""
    for pause in (*PAUSES, None):
        status, asked_pause = None, 0
        try:
            with requests.get(url, stream=True, timeout=(15, 300)) as response:
                if response.ok:
                    with file.open("wb") as stream:
                        stream.writelines(response.iter_content(1 << 20))
                    return
                status, message = response.status_code, _message(response.text)
                problem, asked_pause = f"the server answered {status}: {message}", _asked_pause(response, message)
        except requests.RequestException as error:
            problem = f"the connection failed ({type(error).__name__})"
        if pause is None or status not in (None, *_PASSING):
            kind = _TooLarge if status == _TOO_LARGE else GridError
            raise kind(
                f"Cannot fetch {_shown(url)}: {problem.rstrip('.')}. Check --server and --dataset, or try again later."
            )
        log.warning("Trying again in %g s: %s.", max(pause, asked_pause), problem.rstrip("."), extra={"progress": True})
        time.sleep(max(pause, asked_pause))


def _message(body: str) -> str:
    """The words of an error. ERDDAP writes its own as a JSON string, and a proxy's are a web page."""
    text = html.unescape(re.sub("<[^>]*>", " ", body))
    if stated := re.search(r'message=(".*");', body, re.DOTALL):
        try:
            text = json.loads(stated[1], strict=False)
        except ValueError:
            text = stated[1][1:-1]
    return " ".join(text.split())[:600]


def _asked_pause(response: requests.Response, message: str) -> int:
    """The seconds that the server asks us to wait."""
    stated = response.headers.get("Retry-After", "").strip()
    if stated.isdigit():
        return min(int(stated), _LONGEST_PAUSE)
    return 60 if re.search("wait a minute|in a minute", message, re.IGNORECASE) else 0


def _rows(url: str, scratch: Path) -> list[list[Any]]:
    _download(url, scratch)
    try:
        return json.loads(scratch.read_bytes())["table"]["rows"]
    except (ValueError, KeyError, TypeError):
        raise GridError(
            f"{_shown(url)} did not answer with an ERDDAP table. Check that --server ends in /erddap."
        ) from None


def _describe(rows: list[list[Any]], dataset: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The attributes of each axis, in order, and of each variable."""
    axes, variables = (
        {name: {r[2]: r[4] for r in rows if r[:2] == ["attribute", name]} for kind, name, *_ in rows if kind == wanted}
        for wanted in ("dimension", "variable")
    )
    if not {"lat", "lon"} <= {role(name, attributes) for name, attributes in axes.items()}:
        raise GridError(f"The dataset {dataset} is not a grid of latitude and longitude. Choose a griddap dataset.")
    return axes, variables


def _select(name: str, kind: str | None, rows: list[list[Any]], box: Box, when: object) -> Selection:
    values, (west, south, east, north) = np.array([row[0] for row in rows]), box
    if kind == "time":
        times = decode_times(values) or dates.numbered(len(values))
        positions = np.array(dates.pick(times, when) if when else [len(times) - 1])
        if when:
            for shortfall in dates.shortfalls(times, when):
                log.warning("%s", shortfall)
        values = dates.in_memory(times).astype("M8[s]").astype(float)  # ERDDAP's files count seconds since 1970
    elif kind == "lat":
        positions = np.flatnonzero((values >= south) & (values <= north))
    elif kind == "lon":
        eastward = longitudes.eastward(west, values)
        positions = np.argsort(eastward)[: np.count_nonzero(eastward <= east - west)]
        positions = positions[::-1] if values[0] > values[-1] else positions
    else:  # an altitude or a depth: the surface
        positions = np.array([abs(values).argmin()])
    if not len(positions):
        raise GridError(
            f"The box ({describe_box(box)}) misses the dataset, whose {name} runs from {values.min():g} to "
            f"{values.max():g}. Choose another box or dataset."
        )
    return Selection(name, kind, positions, values[positions])


def _requests(selections: list[Selection]) -> Iterator[tuple[slice, ...]]:
    room, runs = MAX_VALUES, []
    for selection in selections[::-1]:
        longest = max(min(room, len(selection.positions)), 1)
        runs.append(list(selection.runs(longest)))
        room //= longest
    return product(*runs[::-1])


def _copy(
    piece: Path, target: netCDF4.Dataset, name: str, selections: list[Selection], runs: tuple[slice, ...]
) -> None:
    try:
        variables, attributes = open_netcdf(piece, Reading(piece, ReadOptions()))
        data, axes = variables[name], [variables[selection.name].values for selection in selections]
    except (GridError, KeyError) as error:
        raise GridError(
            f"The server's answer is not a whole NetCDF file with {name} in it. Try again later."
        ) from error
    for selection, run, axis in zip(selections, runs, axes, strict=True):
        expected = selection.values[run]
        if axis.shape != expected.shape or abs(axis - expected).max() > (1 if selection.kind == "time" else 1e-3):
            raise GridError(
                f"The server sent another {selection.name} than was asked for; "
                "it may have just been updated. Try again."
            )
    if name not in target.variables:
        target.setncatts(_lasting(attributes))
        for selection in selections:
            target.createDimension(selection.name, len(selection.values))
            coordinate = target.createVariable(selection.name, "f8", (selection.name,))
            coordinate[:] = longitudes.unwrap(selection.values) if selection.kind == "lon" else selection.values
            coordinate.setncatts(
                {k: v for k, v in _lasting(variables[selection.name].attrs).items() if not k.startswith("valid_")}
            )
        dims = tuple(selection.name for selection in selections)
        created = target.createVariable(
            name, data.dtype, dims, zlib=True, complevel=1, fill_value=data.attrs.get("_FillValue")
        )
        created.setncatts(_lasting(data.attrs))
        created.set_auto_maskandscale(False)
    target[name][runs] = data.values


def _lasting(attributes: dict[str, Any]) -> dict[str, Any]:
    """Without those that describe only the first piece."""
    return {key: value for key, value in attributes.items() if not _STALE.fullmatch(key) and not key.startswith("_NC")}
