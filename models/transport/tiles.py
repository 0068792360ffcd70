"""A sea cut into tiles, which go through a pass side by side.

A *tile* owns a rectangle of the grid, and also holds a *halo* of its neighbours' cells. A sub-step of transport spoils
one more ring of the halo, from the outside in. So with a halo of n cells a tile takes n sub-steps by itself, and its
own cells come out exactly as in the whole sea. The tiles then *exchange* their borders. The work between two exchanges
is a *leg*, and is one task for each tile.

This file says what the tasks are. A `TileExecutor` runs them: here one after another, and in `execution/tile_tasks.py`
by dask.
"""

from __future__ import annotations

import copy
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from planktide.models.compiler.lanes import LANES
from planktide.models.compiler.tables import aligned_copy, stacked_table
from planktide.models.transport.layout import Layout

LEAST_CELLS = 40_000  # of a tile; with fewer, its tasks are so short that handing them out takes as long
MOST_CELLS = 600_000  # with more, a wave of sub-steps outgrows the processor's caches
WIDEST_HALO = 32  # measured: a narrower one takes too many exchanges, and a wider one repeats too much work


class CellsInTile(NamedTuple):
    """Those of some cells that lie in a tile."""

    positions: np.ndarray | slice  # among them all
    cells: np.ndarray  # by the tile's own numbers


@dataclass(frozen=True)
class Tile:
    layout: Layout
    batches: np.ndarray  # the mesh's number for each of its own
    is_own: np.ndarray  # for each batch; the others are the halo
    is_whole: bool = False
    # The batches of its halo, and those of its border, by the number of the tile that gives or takes them
    takes: dict[int, np.ndarray] = field(default_factory=dict)
    gives: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def whole(cls, layout: Layout) -> Tile:
        batches = np.arange(layout.width // LANES)
        return cls(layout, batches, batches >= 0, is_whole=True)

    @property
    def width(self) -> int:
        return self.layout.width

    def part_of(self, values: np.ndarray) -> np.ndarray:
        """Its cells of an array whose last dimension is the mesh's cells."""
        if self.is_whole:
            return values
        return np.ascontiguousarray(in_batches(values)[..., self.batches, :]).reshape(*values.shape[:-1], self.width)

    def own_part_of(self, values: np.ndarray) -> np.ndarray:
        """The same, with zeros in the halo."""
        return self.part_of(values) * self.is_own.repeat(LANES)

    def find(self, cells: np.ndarray, with_halo: bool) -> CellsInTile:
        if self.is_whole:
            return CellsInTile(slice(None), cells)
        numbers = np.zeros(max(self.batches.max(), cells.max(initial=0) // LANES) + 1, np.intp)
        numbers[self.batches] = np.arange(len(self.batches)) * (self.is_own | with_halo)
        numbers[0] = 0
        positions = np.flatnonzero(numbers[cells // LANES])
        return CellsInTile(positions, numbers[cells[positions] // LANES] * LANES + cells[positions] % LANES)


def in_batches(values: np.ndarray) -> np.ndarray:
    """A view with the last dimension cut into batches."""
    return values.reshape(*values.shape[:-1], values.shape[-1] // LANES, LANES)


def joined(tiles: Sequence[Tile], parts: Sequence[np.ndarray], width: int, executor: TileExecutor) -> np.ndarray:
    """One array for a mesh that is so wide, from each tile's own cells of its part. Other cells hold zero."""
    if tiles[0].is_whole:
        return parts[0]
    whole = stacked_table(*parts[0].shape[:-1], width)
    is_left = np.ones(width // LANES, bool)
    for tile in tiles:
        is_left[tile.batches[tile.is_own]] = False

    def place(number: int) -> None:
        own = np.flatnonzero(tiles[number].is_own)
        places = tiles[number].batches[own]
        for row in np.ndindex(whole.shape[:-1]):
            in_batches(whole[row])[places] = in_batches(parts[number][row]).take(own, axis=0)

    executor.each(place, range(len(tiles)))
    in_batches(whole)[..., is_left, :] = 0  # last, since it is slow for one thread to be the first to touch it all
    return whole


def halo_for(spell: int, widest: int) -> int:
    """For transport that runs for up to a `spell` of sub-steps between two reactions, in legs of about one length."""
    return 2 * math.ceil(spell / math.ceil(spell / widest) / 2)


def cut(layout: Layout, wanted: np.ndarray, has_leaps: np.ndarray, count: int, halo: int) -> list[Tile]:
    """Up to `count` tiles that own about as many of the batches that are `wanted`. The other water is left out.

    In a row that `has_leaps`, a sub-step reaches two cells, so the halo is twice as wide to the west and east.
    """
    if count == 1 and np.array_equal(wanted, layout.kept):
        return [Tile.whole(layout)]
    rows, across = wanted.shape
    tiles, owners, places = [], *np.zeros((2, layout.width // LANES), np.intp)
    for number, (own_rows, own_columns) in enumerate(_rectangles(wanted, range(rows), range(across), count)):
        all_rows = np.arange(max(own_rows.start - halo, 0), min(own_rows.stop + halo, rows))
        reach = 2 * halo if has_leaps[all_rows].any() else halo
        margin = -(-reach // LANES) + layout.closes  # the last batch of a row may be mostly padding
        columns = np.arange(own_columns.start - margin, own_columns.stop + margin)
        closes = layout.closes and len(columns) >= across
        if layout.closes and not closes:
            columns %= across
        else:
            columns = np.arange(across) if closes else columns[(columns >= 0) & (columns < across)]
        window = np.ix_(all_rows, columns)
        is_own = np.isin(all_rows, own_rows)[:, None] & np.isin(columns, own_columns)
        kept, first = wanted[window], int(all_rows[0])
        own = Layout(kept, closes, range(own_rows.start - first, own_rows.stop - first))
        tile = Tile(own, np.pad(layout.numbers[window][kept], 1), np.pad(is_own[kept], 1))
        owners[tile.batches[tile.is_own]], places[tile.batches[tile.is_own]] = number, np.flatnonzero(tile.is_own)
        tiles.append(tile)
    for number, tile in enumerate(tiles):
        halo_batches = np.flatnonzero(~tile.is_own & (tile.batches > 0))
        for other in np.unique(owners[tile.batches[halo_batches]]).tolist():
            tile.takes[other] = halo_batches[owners[tile.batches[halo_batches]] == other]
            tiles[other].gives[number] = places[tile.batches[tile.takes[other]]]
    return tiles


def _rectangles(wanted: np.ndarray, rows: range, columns: range, count: int) -> Iterator[tuple[range, range]]:
    """By cutting in two again and again, each time across the longer side of the water that is there."""
    part = wanted[rows.start : rows.stop, columns.start : columns.stop]
    by_row, by_column = part.sum(axis=1), part.sum(axis=0)
    if not by_row.any():
        return
    (first_row, last_row), (first_column, last_column) = (np.flatnonzero(sums)[[0, -1]] for sums in (by_row, by_column))
    rows, columns = rows[first_row : last_row + 1], columns[first_column : last_column + 1]
    if count == 1 or len(rows) == len(columns) == 1:
        yield rows, columns
        return
    # Rows share the work out more finely than batches do, so they are preferred.
    by_rows = len(columns) == 1 or (len(rows) > 1 and 1.25 * len(rows) >= LANES * len(columns))
    sums = (by_row[first_row : last_row + 1] if by_rows else by_column[first_column : last_column + 1]).cumsum()
    middle = int(abs(sums[:-1] - sums[-1] * (count // 2) / count).argmin()) + 1
    for half, share in ((slice(middle), count // 2), (slice(middle, None), count - count // 2)):
        yield from _rectangles(wanted, *((rows[half], columns) if by_rows else (rows, columns[half])), share)


class Portable:
    """Something that may be sent to another process. What a `cached_property` holds is worked out again there."""

    def __getstate__(self) -> bytes:
        kept = {k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, None), cached_property)}
        # As one piece of bytes, since arrays that travel by themselves may arrive where no kernel can read them.
        return pickle.dumps(kept)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __copy__(self) -> Portable:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __sizeof__(self) -> int:
        """With its arrays, by which a cluster judges what is dear to move."""
        parts = [part for v in vars(self).values() for part in (v if isinstance(v, list | tuple) else [v])]
        return sum(
            part.nbytes if isinstance(part, np.ndarray) else part.__sizeof__() for part in parts if part is not None
        )


class Host(Portable):
    """All that a tile needs for its passes, and that they do not change."""

    tile: Tile


class Carry(Portable):
    """What a tile carries through one pass. Its `front` is the table that is being transported."""

    front: np.ndarray
    # Arrays that no leg changes, or in which a leg only fills places of its own, as it would if it were run again
    WRITTEN_ONCE: ClassVar[tuple[str, ...]] = ()

    def fork(self) -> Carry:
        """One that a leg can change without changing this."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and name not in self.WRITTEN_ONCE:
                setattr(other, name, aligned_copy(value))
        return other


Operation = tuple[Any, ...]  # a function of a host and its carry, followed by its further arguments
AnyCarry = TypeVar("AnyCarry", bound=Carry)
Item = TypeVar("Item")
Answer = TypeVar("Answer")


class Course:
    """The legs of a pass. `rows` of the front are exchanged between them. With no `halo`, there is only one."""

    def __init__(self, halo: int | None, rows: Sequence[int], in_a_pass: int) -> None:
        """`in_a_pass` is the number of sub-steps in all the model's steps."""
        self.legs: list[list[Operation]] = [[]]
        self.rows, self._halo, self._is_stale, self._in_a_pass = np.array(rows, np.intp), halo, False, in_a_pass
        self.length = 0.0  # in passes one way, by which progress is told

    def do(self, *operation: Any) -> None:
        """Something that need be right only in a tile's own cells."""
        self.legs[-1].append(operation)

    def do_in_halos_too(self, *operation: Any) -> None:
        if self._is_stale and self._halo is not None:
            self.legs.append([])
        self._is_stale = False
        self.do(*operation)

    def spoil_halos(self) -> None:
        self._is_stale = True

    def transport(self, function: Callable[..., None], substeps: int) -> None:
        """Call the function for as many of the sub-steps at a time as the halo allows."""
        self.length += substeps / self._in_a_pass
        for done in range(0, substeps, self._halo or max(substeps, 1)):
            self.do_in_halos_too(function, min(self._halo or substeps, substeps - done))
            self.spoil_halos()

    def keep(self, *names: str) -> None:
        """End with only these parts of the carry, since the rest would have to be sent."""
        self.do(_keep, names)


def _keep(host: Host, carry: Carry, names: Sequence[str]) -> None:
    for name in set(vars(carry)) - set(names):
        delattr(carry, name)


class Handover(NamedTuple, Generic[AnyCarry]):
    """What a leg leaves."""

    carry: AnyCarry
    borders: dict[int, np.ndarray]  # for each tile that takes some


def take_leg(
    leg: Sequence[Operation], rows: np.ndarray, is_last: bool, host: Host, carry: AnyCarry, *borders: np.ndarray
) -> Handover[AnyCarry]:
    """It changes the `carry`. Any `borders` are in the order of `Tile.takes`."""
    for batches, border in zip(host.tile.takes.values(), borders, strict=False):
        for row, values in zip(rows, border, strict=True):
            in_batches(carry.front[row])[batches] = values
    with np.errstate(invalid="ignore", over="ignore"):  # a run that fails is judged by its states
        for function, *arguments in leg:
            function(host, carry, *arguments)
    gives = {} if is_last else host.tile.gives
    return Handover(carry, {other: _border(carry.front, rows, batches) for other, batches in gives.items()})


def _border(front: np.ndarray, rows: np.ndarray, batches: np.ndarray) -> np.ndarray:
    border = np.empty((len(rows), len(batches), LANES))
    for row, values in zip(rows, border, strict=True):
        in_batches(front[row]).take(batches, axis=0, out=values, mode="clip")
    return border


class TileExecutor:
    """Runs a sea's tasks. This one is serial, on the calling thread."""

    size = 1  # how many it runs at once
    may_repeat_tasks = False  # as a cluster does when it loses a worker

    def tiles_for(self, cells: int) -> int:
        at_once = max(min(self.size, cells // LEAST_CELLS), 1)
        return at_once * math.ceil(cells / at_once / MOST_CELLS)

    def widest_halo(self, cells: int, count: int) -> int:
        """For so many cells in so many tiles. Each of a pair has a halo on one side only, so that can be wider."""
        return 2 * WIDEST_HALO if count == 2 else WIDEST_HALO

    def run(self, course: Course, hosts: Sequence[Host], carries: Sequence[AnyCarry]) -> list[AnyCarry]:
        """Take each host's carry through a pass."""
        left = [Handover(carry, {}) for carry in carries]
        for position, leg in enumerate(course.legs):
            is_last, earlier, left = position == len(course.legs) - 1, left, []
            for number, host in enumerate(hosts):
                borders = [earlier[other].borders[number] for other in host.tile.takes if position]
                left.append(take_leg(leg, course.rows, is_last, host, earlier[number].carry, *borders))
            self.report_progress(course.length / len(course.legs))
        return [one.carry for one in left]

    def each(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
        """Work that needs no exchange, and that stays in this process."""
        return [work(item) for item in items]

    def report_progress(self, passes: float) -> None:
        """Is told of work that has just been done, as a `Course.length`."""

    def without_checkpoints(self) -> TileExecutor:
        """For a sea with other values, which must not take this one's checkpoints."""
        return self

    def checkpointed(self, facts: Sequence[object], work: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """What `work` gives. An executor that can resume keeps that, under the `facts` that decide it."""
        return work()


SERIAL = TileExecutor()
