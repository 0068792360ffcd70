"""Map panels with their projection, land, zones and marks, and the page on which they are laid out."""

import math
from collections.abc import Iterable
from functools import cached_property

import cartopy.crs as ccrs
import numpy as np
import shapely
from cartopy.mpl.geoaxes import GeoAxes
from cartopy.mpl.ticker import LatitudeFormatter, LongitudeFormatter
from matplotlib import colors, patheffects
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.image import PcolorImage
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator
from matplotlib.transforms import Bbox

from planktide.grids.space import longitudes
from planktide.grids.space.coastlines import land
from planktide.grids.space.grid import Grid
from planktide.grids.space.zones import polygons_within
from planktide.outputs.figures.maps.pictures import Coarsening, Marks, Pictures
from planktide.outputs.figures.scales import Scale
from planktide.outputs.figures.style import FAILED, LAND, NO_DATA, RESCUED, new_figure

_MOST_NAMES = 8

# A page's measures, in inches
_LEFT = 0.75  # the margin, which holds the latitudes
_GAP = 0.3  # between columns
_TICKS = 0.3  # below the last row, for the longitudes
_KEY = 0.35
_TITLE = 0.35
_LINE = 0.17  # of a panel's heading
_BAR = 0.13  # a colour bar's thickness
_BAR_BELOW, _BAR_BESIDE = 0.7, 1.05  # the room that it needs with its labels
_NARROWEST = 5.2  # for the key to fit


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

    def __init__(
        self,
        picture: Coarsening,
        no_data: str,
        zones: Iterable[tuple[str, shapely.Geometry]] = (),
        shore: shapely.Geometry | None = None,
    ) -> None:
        """`no_data` is what the key calls the sea that has no value. `shore` is the land, if that is at hand."""
        self.grid, self._no_data = picture.source, no_data
        west, south, east, north = self.grid.bounds
        # Centred on the data, a map across the antimeridian has no seam.
        self._shift = (west + east) / 2 if self.grid.geographic else 0.0
        self.projection = ccrs.PlateCarree(self._shift) if self.grid.geographic else _OwnProjection(self.grid)
        self.pixel_edges = self.in_the_map(picture.grid.x.edges, picture.grid.y.edges)
        self._stretch = stretch_of(self.grid)
        self.aspect = float(np.clip((east - west) / (north - south) / self._stretch, 0.5, 3))
        self._land = self._placed(land(self.grid) if shore is None else shore)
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
        add_coordinates = self._add_ticks if self.grid.geographic else self._add_graticule
        add_coordinates(panel, left, bottom)
        west, south, east, north = self.grid.bounds
        panel.set_xlim(west - self._shift, east - self._shift)
        panel.set_ylim(south, north)
        panel.set_autoscale_on(False)
        panel.set_aspect(self._stretch)
        for axis in (panel.xaxis, panel.yaxis):  # their labels are empty, and this spares matplotlib placing them
            axis.set_label_coords(0, 0)

        outline = {"crs": self.projection, "facecolor": "none"}
        if not self._land.is_empty:
            layer = 1.5 if self.land_covers_data else 0
            panel.add_geometries([self._land], self.projection, facecolor=LAND, edgecolor="none", zorder=layer)
            panel.add_geometries([self._land], **outline, edgecolor="0.3", linewidth=0.35, zorder=2)
        if self._zones:
            width = 0.7 if len(self._zones) <= _MOST_NAMES else 0.25
            panel.add_geometries(list(self._zones.values()), **outline, edgecolor="black", linewidth=width, zorder=3)
        return panel

    @cached_property
    def _graticule(self) -> tuple[np.ndarray, np.ndarray]:
        """Round longitudes and latitudes that cover the map."""
        west, south, east, north = self.grid.box
        locator = MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10])
        return np.array(locator.tick_values(west, east)), np.array(locator.tick_values(south, north))

    def _add_ticks(self, panel: GeoAxes, left: bool, bottom: bool) -> None:
        """The labels are fixed, since on an axis cartopy's formatters would project each tick at every use."""
        west, south, east, north = self.grid.box
        lon, lat = self._graticule
        lon, lat = lon[(lon >= west) & (lon <= east)], lat[(lat >= south) & (lat <= north)]
        panel.tick_params(labelleft=left, labelbottom=bottom, labelsize=8)
        for axis, places, labels in (
            (panel.xaxis, lon - self._shift, map(LongitudeFormatter(), lon.round(8))),
            (panel.yaxis, lat, map(LatitudeFormatter(), lat.round(8))),
        ):
            axis.set_major_locator(FixedLocator(places.tolist()))
            axis.set_major_formatter(FixedFormatter(list(labels)))
            axis.set_visible(True)

    def _add_graticule(self, panel: GeoAxes, left: bool, bottom: bool) -> None:
        lon, lat = self._graticule
        sides = [side for side, wanted in (("left", left), ("bottom", bottom)) if wanted]
        lines = panel.gridlines(draw_labels=sides or False, x_inline=False, y_inline=False, linewidth=0.3, color="0.4")
        lines.xlocator = FixedLocator(np.unique(longitudes.wrap(lon)).tolist())
        lines.ylocator = FixedLocator(lat.tolist())
        lines.rotate_labels = False
        lines.xlabel_style = lines.ylabel_style = {"size": 8}

    def name_zones(self, panel: GeoAxes) -> None:
        """Write each zone's name on it, unless there are too many to read."""
        if len(self._zones) > _MOST_NAMES:
            return
        west, east = panel.get_xlim()
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        for name, shape in self._zones.items():
            x, y = shapely.get_coordinates(shape.representative_point())[0]
            quarter = min(int(4 * (x - west) / (east - west)), 3)
            side = ("left", "center", "center", "right")[quarter]  # so that a name near an edge stays on the map
            panel.text(x, y, name[:32], size=7, ha=side, va="bottom", path_effects=halo, zorder=4, clip_on=True)

    def show(self, panel: GeoAxes, pixels: np.ndarray, title: str) -> PcolorImage:
        """Put RGBA bytes on a panel. They are already in the map's coordinates, so nothing is warped."""
        # It looks up the cell under each dot, where imshow would convert and resample all the colours as floats.
        x, y = self.pixel_edges
        image = PcolorImage(panel, x, y, pixels, extent=(x[0], x[-1], y[0], y[-1]), zorder=1)
        panel.add_image(image)
        panel.set_title(title, y=1)  # a stated height spares matplotlib a search for one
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

    def key(self, figure: Figure, marks: Marks | None) -> None:
        entries = {"Land": LAND, self._no_data: NO_DATA}
        if marks and marks.rescued.any():
            entries["Dies out without control"] = RESCUED
        if marks and marks.failed.any():
            entries["Solver failed"] = FAILED
        handles: list[Artist] = [
            Patch(facecolor=colour, edgecolor="0.3", linewidth=0.4, label=text) for text, colour in entries.items()
        ]
        if self._zones:
            handles.append(Line2D([], [], color="black", linewidth=0.7, label="Zone"))
        figure.legend(handles=handles, loc="lower center", ncols=len(handles), fontsize=8, columnspacing=1)


class Atlas(Basemap):
    """The basemap of a result, with its pictures."""

    def __init__(self, pictures: Pictures, shore: shapely.Geometry | None = None) -> None:
        result = pictures.result
        no_data = "No data" if result.has_filled_starts else "Cloud or no data"
        if result.run["missing"]["outside_zones"]:
            no_data = f"{no_data.replace(' or', ',')} or outside the zones"
        zones = zip(result.zones.names, result.zone_shapes, strict=True) if result.zones else ()
        super().__init__(pictures, no_data, zones, shore)
        self.pictures, self.land_covers_data = pictures, result.is_coarse_sea


class Page:
    """Map panels, laid out in inches: matplotlib's automatic layout handles a fixed shape slowly, and clips labels.

    Colour bars go below the panels, or beside them; of three columns, the last then has its own.
    """

    def __init__(self, atlas: Basemap, rows: int, columns: int, bars_below: bool, heading_lines: int) -> None:
        self.atlas, self.bars_below = atlas, bars_below
        wide = max((3.5 if columns > 1 else 4.6) * atlas.aspect**0.5, 2.8)
        high, heading = wide / atlas.aspect, _LINE * heading_lines + 0.2
        lefts = _LEFT + np.arange(columns) * (wide + _GAP)
        bottoms = _KEY + _TICKS + np.arange(rows)[::-1] * (high + heading)
        if bars_below:
            bottoms += _BAR_BELOW
        else:
            lefts[2:] += _BAR_BESIDE
        width = lefts[-1] + wide + (_GAP if bars_below else _BAR_BESIDE)
        lefts += max(_NARROWEST - width, 0) / 2
        self.figure = new_figure(max(width, _NARROWEST), bottoms[0] + high + heading + _TITLE)
        self.figure.set_layout_engine("none")
        self.panels = np.empty((rows, columns), object)
        for row, column in np.ndindex(rows, columns):
            place = self._place(float(lefts[column]), float(bottoms[row]), wide, high)
            self.panels[row, column] = atlas.panel(self.figure, place, left=column == 0, bottom=row == rows - 1)

    def _place(self, left: float, bottom: float, wide: float, high: float) -> tuple[float, float, float, float]:
        width, height = self.figure.get_size_inches()
        return left / width, bottom / height, wide / width, high / height

    def title(self, text: str) -> None:
        self.figure.suptitle(text, y=1 - 0.12 / self.figure.get_figheight())

    def bar(self, scale: Scale, panels: np.ndarray) -> None:
        span = Bbox.union([panel.get_position(original=True) for panel in panels.flat])
        (left, bottom), (right, top) = span.get_points() * self.figure.get_size_inches()
        if self.bars_below:
            place = self._place(left + 0.1, bottom - _TICKS - _BAR - 0.05, right - left - 0.2, _BAR)
        else:
            place = self._place(right + 0.15, bottom, _BAR, top - bottom)
        scale.bar(self.figure.add_axes(place), "horizontal" if self.bars_below else "vertical")

    def finish(self, marks: Marks | None = None) -> None:
        self.atlas.name_zones(self.panels[0, 0])
        self.atlas.key(self.figure, marks)
