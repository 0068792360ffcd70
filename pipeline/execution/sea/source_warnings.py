"""What is said of the sources that are left out, that are placed with some doubt, or that are not treated."""

import numpy as np

from planktide.grids.space.grid import ELLIPSOID
from planktide.grids.space.placement import NO_DATA, OUTSIDE, TOO_SMALL, beyond
from planktide.grids.space.sea import Geometry, in_space, is_over_water
from planktide.grids.text import first_few
from planktide.inputs.sea import SeaInputs
from planktide.inputs.sources import Placed
from planktide.models.transport.dynamics import Simulation
from planktide.result.sea import LeftOut
from planktide.result.sources import DOUBTS

_MOST_NAMED = 5
_LEAST_SHARE = 0.05  # of a source's load, that enters the box
_LEAST_ADDED = 0.01  # to the loads within the box
_LEAST_HARM = 1e-3  # of a tonne, against one in the zones
_EDGE_CELLS = 128  # at most, to which the way from a source outside the box is tried


def left_out(placed: Placed) -> list[LeftOut]:
    loads, causes = placed.points.total_loads, placed.placement.left_out
    return [
        LeftOut(cause=cause, count=int(np.sum(causes == cause)), load=float(loads[causes == cause].sum()))
        for cause in (OUTSIDE, beyond(placed.reach_km), NO_DATA, TOO_SMALL)
        if cause in causes
    ]


def source_warnings(inputs: SeaInputs, geometry: Geometry, run: Simulation | None) -> list[str]:
    """`run` is the one with no control, if it has a result. Those that do most harm are named first."""
    if (placed := inputs.inflows) is None:
        return []
    points, mouths, kept, loads = placed.points, placed.placement, placed.kept, placed.points.total_loads
    remedies = {
        beyond(placed.reach_km): "--source-reach keeps them, and one that feeds a lake must lie in it",
        NO_DATA: "choose a date without cloud there, or use --composite",
        TOO_SMALL: "a smaller --coarsen keeps them",
    }
    troubles = {
        f"lie {cause}, and are left out; {remedy}": np.flatnonzero(mouths.left_out == cause)
        for cause, remedy in remedies.items()
    }
    if run and (mouths.left_out == OUTSIDE).any():
        text = "lie outside the box and are left out, though their plumes may enter it; a larger box takes them in"
        troubles[text] = _reaching_the_box(inputs, placed, geometry, _lifetime(inputs, run), _matters(inputs, run))
    has_load, stakes = loads[kept] > 0, loads.copy()
    if run and run.has_adjoint:
        stakes[kept] *= abs(run.harm).mean(axis=(0, 1))
    for doubt, (_, text) in DOUBTS.items():
        troubles[text] = kept[has_load & (mouths.doubts[kept] & doubt.value > 0)]
    troubles["lie outside the zones, so they discharge but are not treated"] = kept[
        has_load & (inputs.shares[placed.cells] == 0)
    ]

    warnings = []
    for trouble, which in troubles.items():
        if len(which):
            largest_first = which[np.argsort(-stakes[which], kind="stable")]
            names = first_few((points.names[point] for point in largest_first), _MOST_NAMED)
            warnings.append(
                f"Sources that {trouble}: {names} ({len(which):,} with {loads[which].sum():,.0f} t a year)."
            )
    return warnings


def _matters(inputs: SeaInputs, run: Simulation) -> np.ndarray:
    """By cell: whether it counts, or what enters it reaches water that does."""
    if run.harm_everywhere is None:
        return inputs.mesh.areas > 0
    harm, counts = abs(run.harm_everywhere).sum(axis=0), inputs.shares > 0
    return counts | (harm > _LEAST_HARM * harm[counts].mean())


def _lifetime(inputs: SeaInputs, run: Simulation) -> float:
    """In seconds, of the load that decays most slowly: its stock over its rate of loss, up to the run's length."""
    dynamics = inputs.dynamics
    stock = (run.states[1:, dynamics.loaded] @ dynamics.areas).mean(axis=0)
    lost = np.maximum(-run.ledger.reacted[dynamics.loaded], stock)
    share_of_the_run = float(np.divide(stock, lost, out=np.ones(len(lost)), where=stock > 0).max())
    return share_of_the_run * sum(flow.seconds for flow in inputs.water.flows)


def _reaching_the_box(
    inputs: SeaInputs, placed: Placed, geometry: Geometry, lifetime: float, matters: np.ndarray
) -> np.ndarray:
    """The sources outside the box whose plumes may enter it. It is an estimate, since that water is not simulated.

    A steady plume falls as exp(-distance / length), with length = (u + sqrt(u^2 + 4 K / lifetime)) lifetime / 2. The
    distance is by a straight line over water to the box's edge, and u is the mean current there along that line.
    """
    points, mouths, kept, reach_km, mesh = placed.points, placed.placement, placed.kept, placed.reach_km, inputs.mesh
    edge, loads = mesh.edge[matters[mesh.edge]], points.total_loads
    outside = np.flatnonzero((mouths.left_out == OUTSIDE) & (loads > 0))
    if not (len(edge) and len(outside)):
        return outside[:0]
    edge = edge[:: -(-len(edge) // _EDGE_CELLS)]
    lon, lat = geometry.grid.centres(mesh.grid_position[edge])
    east, north = map(mesh.packed, inputs.mean_currents(geometry))
    fastest = np.sqrt(np.average(east**2 + north**2, weights=mesh.areas))  # an eddy's speed does not last
    mixing = 4 * max(np.max(flow.diffusivity) for flow in inputs.flows) / lifetime
    half_a_cell = 1e3 * np.sqrt(np.median(mesh.areas[edge])) / 2
    least = np.minimum(_LEAST_SHARE, np.maximum(_LEAST_ADDED * loads[kept].sum() / loads[outside], _LEAST_SHARE / 5))

    def range_at(speed: np.ndarray, least: np.ndarray) -> np.ndarray:
        """In metres, to the centre of a cell at the edge, which is half a cell inside."""
        return -np.log(least) * (speed + np.sqrt(speed**2 + mixing)) * lifetime / 2 + half_a_cell

    places = in_space(points.lon[outside], points.lat[outside])
    metres = np.array([np.linalg.norm(places - centre, axis=1) for centre in in_space(lon, lat)])
    end, start = np.nonzero(metres < range_at(fastest, least))
    lines = lon[end], lat[end], points.lon[outside[start]], points.lat[outside[start]]
    bearing = np.radians(ELLIPSOID.inv(*lines)[0])
    speed = -(east[edge[end]] * np.sin(bearing) + north[edge[end]] * np.cos(bearing))
    is_near = metres[end, start] < range_at(np.minimum(speed, fastest), least[start])
    if not is_near.any():
        return outside[:0]
    is_open = is_over_water(geometry.grid, np.array(lines)[:, is_near], metres[end, start][is_near] / 1e3, reach_km)
    return np.unique(outside[start[is_near][is_open]])
