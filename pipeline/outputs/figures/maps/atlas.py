"""Map panels with their projection, land, zones and marks."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from string import ascii_uppercase
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import shapely
from cartopy.mpl.geoaxes import GeoAxes
from cartopy.mpl.ticker import LatitudeFormatter, LongitudeFormatter
from matplotlib import colors, patheffects
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from planktide.grids.space import longitudes
from planktide.grids.space.coastlines import land
from planktide.grids.space.grid import Grid
from planktide.grids.space.zones import polygons_within
from planktide.outputs.figures.maps.pictures import Coarsening, Marks, Pictures
from planktide.outputs.figures.style import FAILED, LAND, NO_DATA, RESCUED, SMALL
from planktide.outputs.terms import Terms
from planktide.result.reader import Map, Result
from planktide.result.variables import STEP

_MOST_NAMES = 8  # of zones
_LONGEST_NAME = 48


class _OwnProjection(ccrs.Projection):
    """A raster's own projection, valid around the raster."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.crs.to_wkt())
        west, south, east, north = grid.bounds
        margin = 0.1 * max(east - west, north - south)
        self.bounds = (west - margin, east + margin, south - margin, north + margin)
        self.threshold = margin / 20


def stretch_of(grid: Grid) -> float:
    """How much longer a unit of y is drawn than a unit of x, so that shapes are right in the middle of the map."""
    return 1 / max(math.cos(math.radians(sum(grid.y.span) / 2)), 0.3) if grid.geographic else 1.0


class Basemap:
    """What all the maps of one grid share: the projection, the land and the zones."""

    land_covers_data = False  # as a rule, the data is the finer of the two

    def __init__(self, picture: Coarsening, no_data: str, zones: Iterable[tuple[str, shapely.Geometry]] = ()) -> None:
        """`no_data` is what the key calls the sea that has no value."""
        self.grid, self._no_data = picture.source, no_data
        west, south, east, north = self.grid.bounds
        # Centred on the data, a map across the antimeridian has no seam.
        self._shift = (west + east) / 2 if self.grid.geographic else 0.0
        self.projection = ccrs.PlateCarree(self._shift) if self.grid.geographic else _OwnProjection(self.grid)
        self.pixel_edges = self.in_the_map(picture.grid.x.edges, picture.grid.y.edges)
        self._stretch = stretch_of(self.grid)
        self.aspect = float(np.clip((east - west) / (north - south) / self._stretch, 0.5, 3))
        self.land = land(self.grid)  # in the grid's coordinates
        self._land = self._placed(self.land)
        parts = {name: polygons_within(shape, self.grid) for name, shape in zones}
        self._zones = {name: self._placed(part) for name, part in parts.items() if not part.is_empty}

    def _placed(self, shape: shapely.Geometry) -> shapely.Geometry:
        """A shape in the map's coordinates, with no more detail than a panel can show."""
        simple = shapely.simplify(shape, (self.grid.bounds[2] - self.grid.bounds[0]) / 3000)
        return shapely.transform(simple, lambda points: points - (self._shift, 0))

    def in_the_map(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points that are given in the grid's coordinates."""
        return x - self._shift, y

    def panel(self, figure: Figure, place: tuple[float, float, float, float], left: bool, bottom: bool) -> GeoAxes:
        """An empty map, with its coordinates written on the `left` and at the `bottom` if asked."""
        panel: GeoAxes = figure.add_axes(place, projection=self.projection)
        panel.set_facecolor(NO_DATA)
        panel.tick_params(labelleft=left, labelbottom=bottom)
        # The labels are fixed, since on an axis cartopy's formatters would project each tick at every use.
        for axis, ticks in zip((panel.xaxis, panel.yaxis), self.ticks, strict=True):
            axis.set_major_locator(FixedLocator(list(ticks)))
            axis.set_major_formatter(FixedFormatter(list(ticks.values())))
            axis.set_visible(True)
            axis.set_label_coords(0, 0)  # its label is empty, and this spares matplotlib placing it
        if not self.grid.geographic:
            lon, lat = self._graticule
            panel.gridlines(xlocs=np.unique(longitudes.wrap(lon)), ylocs=lat, linewidth=0.3, color="0.4")
        west, south, east, north = self.grid.bounds
        panel.set_xlim(west - self._shift, east - self._shift)
        panel.set_ylim(south, north)
        panel.set_autoscale_on(False)
        panel.set_aspect(self._stretch)

        outline = {"crs": self.projection, "facecolor": "none"}
        if not self._land.is_empty:
            layer = 1.5 if self.land_covers_data else 0
            panel.add_geometries([self._land], self.projection, facecolor=LAND, edgecolor="none", zorder=layer)
            panel.add_geometries([self._land], **outline, edgecolor="0.3", linewidth=0.25, zorder=2)
        if self._zones:
            width = 0.5 if len(self._zones) <= _MOST_NAMES else 0.2
            panel.add_geometries(list(self._zones.values()), **outline, edgecolor="black", linewidth=width, zorder=3)
        return panel

    @cached_property
    def _graticule(self) -> tuple[np.ndarray, np.ndarray]:
        """Round longitudes and latitudes that cover the map."""
        west, south, east, north = self.grid.box
        locator = MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10])
        return np.array(locator.tick_values(west, east)), np.array(locator.tick_values(south, north))

    @cached_property
    def ticks(self) -> tuple[dict[float, str], dict[float, str]]:
        """The label at each place where a round longitude meets the bottom edge, or a round latitude the left one."""
        west, south, east, north = self.grid.bounds
        x, y = np.linspace(west, east, 101), np.linspace(south, north, 101)
        with np.errstate(invalid="ignore"):
            lon = self.grid.to_degrees(x, 0 * x + south)[0]
            lat = self.grid.to_degrees(0 * y + west, y)[1]
            return (
                _crossings(x - self._shift, lon, self._graticule[0], LongitudeFormatter()),
                _crossings(y, lat, self._graticule[1], LatitudeFormatter()),
            )

    def mark_zones(self, panel: GeoAxes) -> None:
        """Write the letter by which the key names each zone. Its name would cover a small one, and its neighbours."""
        for letter, shape in zip(ascii_uppercase, self._zones.values() if self._names_zones else (), strict=False):
            mark(panel, letter, shapely.get_coordinates(shape.representative_point())[0])

    @property
    def _names_zones(self) -> bool:
        return len(self._zones) <= _MOST_NAMES

    def show(self, panel: GeoAxes, pixels: np.ndarray) -> PcolorImage:
        """Put RGBA bytes on a panel. They are already in the map's coordinates, so nothing is warped."""
        # It looks up the cell under each dot, where imshow would convert and resample all the colours as floats.
        x, y = self.pixel_edges
        image = PcolorImage(panel, x, y, pixels, extent=(x[0], x[-1], y[0], y[-1]), zorder=1)
        panel.add_image(image)
        return image

    def marked(self, pixels: np.ndarray, marks: Marks) -> np.ndarray:
        """Paint the marks onto `pixels`. Failed cells are enlarged where they would be too small to see."""
        if marks.rescued.any():
            pixels[marks.rescued & (pixels[..., 3] == 0)] = np.multiply(colors.to_rgba(RESCUED), 255)
        if marks.failed.any():
            from scipy.ndimage import maximum_filter  # slow to import

            enlarged = maximum_filter(marks.failed, 1 + 2 * (max(marks.failed.shape) // 400))
            pixels[enlarged] = np.multiply(colors.to_rgba(FAILED), 255)
        return pixels

    def key(self, classes: dict[str, str], marks: Marks | None) -> dict[str, Artist]:
        """The entries of a key, of which the first are some `classes`, with their colours."""
        colours = classes | {"Land": LAND} if not self._land.is_empty else dict(classes)
        colours[self._no_data] = NO_DATA
        if marks and marks.rescued.any():
            colours["Dies out without control"] = RESCUED
        if marks and marks.failed.any():
            colours["Infeasible or not converged"] = FAILED
        entries: dict[str, Artist] = {
            text: Patch(facecolor=colour, edgecolor="0.3", linewidth=0.4) for text, colour in colours.items()
        }
        named = [
            f"{letter}: {name[:_LONGEST_NAME]}" for letter, name in zip(ascii_uppercase, self._zones, strict=False)
        ]
        outline = Line2D([], [], color="black", linewidth=0.5)
        return entries | dict.fromkeys(named if self._names_zones else ["Zone"], outline)


def _crossings(
    places: np.ndarray, degrees: np.ndarray, rounds: np.ndarray, label: Callable[[float], str]
) -> dict[float, str]:
    """Where along an edge each of the `rounds` is met. `degrees` are those at its `places`."""
    found = {}
    for level in rounds.round(8):
        off = longitudes.wrap(degrees - level).round(9)
        for step in np.flatnonzero((off[:-1] * off[1:] <= 0) & (abs(np.diff(off)) < 180) & (np.diff(off) != 0)):
            share = off[step] / (off[step] - off[step + 1])
            found[float((1 - share) * places[step] + share * places[step + 1])] = label(float(level))
    return dict(sorted(found.items()))


def mark(panel: Axes, text: str, point: Iterable[float], offset: tuple[float, float] = (0, 0)) -> None:
    """A few letters at a point of the map, or `offset` from it in points.

    `layout.finished` moves such marks apart, so a line leads back to the point.
    """
    x, y = point
    leader = {"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 0, "color": "black"}
    style: dict[str, Any] = {"size": SMALL, "ha": "center", "va": "center", "zorder": 5, "arrowprops": leader}
    style["path_effects"] = [patheffects.withStroke(linewidth=1.6, foreground="white")]
    style["bbox"] = {"pad": 0, "visible": False}  # where the line begins
    Axes.annotate(panel, text, (x, y), offset, textcoords="offset points", annotation_clip=False, **style)


class Atlas(Basemap):
    """The basemap of a result, with the one or two of its maps that are `shown`, and the `step` that they show."""

    def __init__(self, result: Result, grid: Grid, shown: Sequence[Map], step: int) -> None:
        self.result, self.shown, self.step = result, shown, step
        self.pictures, self.terms = Pictures(result, grid), Terms.of(result)
        shows_cloud = result.model["observed"]["name"] in result.data and not result.has_filled_starts
        no_data = "Cloud or no data" if shows_cloud else "No data"
        if result.run["missing"]["outside_zones"]:
            no_data = f"{no_data.replace(' or', ',')} or outside the zones"
        zones = zip(result.zones.names, result.zone_shapes, strict=True) if result.zones else ()
        super().__init__(self.pictures, no_data, zones)
        self.land_covers_data = result.is_coarse_sea

    def fields(self, name: str) -> list[np.ndarray]:
        """A variable's picture in each map that is shown: a state at the `step`, and a schedule's mean."""
        step = self.step if STEP in self.result.data[name].dims else None
        return [self.pictures.of(name, position, step) for position in self.shown]

    def sums(self, states: Sequence[str], run: str) -> list[np.ndarray]:
        """Likewise, the sum of some `states` in one run."""
        return [self.pictures.total(states, run, position, self.step) for position in self.shown]
