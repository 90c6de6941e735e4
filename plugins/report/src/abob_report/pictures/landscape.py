"""The landscape over the two knobs that matter most, with the clusters drawn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patheffects import withStroke
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist

from abob_core import Array, Config, Labels
from abob_core.driving import show_amount
from abob_report.analysis.dials import Dial
from abob_report.analysis.effects import Estimates
from abob_report.analysis.history import History
from abob_report.pictures import canvas, rulers
from abob_report.pictures.allocation import busiest
from abob_report.pictures.canvas import Section
from abob_report.pictures.profile import profile
from abob_report.text import counted, fit, with_unit

_MOST_TILES = 600
_MOST_COLUMNS = 24
_PURE = 0.8
"""Clusters get borders if this share of the arms lie on a tile where their own is the commonest."""
_MOST_RINGS = 3
_FAR = [[-9, -9], [-9, 10], [10, -9], [10, 10]]
"""Sites out of sight, which close the outermost tiles."""


@dataclass(frozen=True)
class _Tiles:
    sites: Array
    of_arms: Labels
    values: Array
    clusters: Labels
    """The commonest on each tile, or -1 if it holds no arm."""


def landscape(
    history: History, found: Estimates, best: int | None, baseline: Config | None
) -> Section:
    """Draw the metric as a map, or as a curve where only one knob varies."""
    title = f"The landscape{history.heading}"
    if not found.dials:
        return Section("landscape", title, "There is only one configuration, so no landscape.")
    if not len(found.tried):
        return Section("landscape", title, "No configuration has been measured yet.")
    ranked = {dial.knob.name: dial for dial in [*(e.dial for e in found.effects), *found.dials]}
    # Words are easier to read up the side than along the bottom.
    pair = sorted(list(ranked.values())[:2], key=lambda dial: not dial.ordered)
    harmed = history.harmful_arms()
    if len(pair) == 1:
        return profile(history, found, best, baseline, harmed)

    places = np.column_stack([dial.spots[dial.index] for dial in pair])
    tiles = _tiles(pair, places, history.clusters, found)
    pure = (tiles.clusters[tiles.of_arms] == history.clusters).mean() >= _PURE
    named = busiest(history.clusters, history, best) if history.clusters.max() else []
    low, high = float(np.nanmin(tiles.values)), float(np.nanmax(tiles.values))
    crossed = tiles.sites[np.unique(tiles.of_arms[harmed])]
    original = [dial.place(baseline[dial.knob.name]) for dial in pair] if baseline else [None]

    def paint(axes: Axes, narrow: bool) -> None:
        mosaic = Voronoi(np.vstack([tiles.sites, _FAR]))
        _fill(axes, mosaic, tiles.values, history, narrow)
        if named and pure:
            _borders(axes, mosaic, tiles.clusters)
        taken = [*crossed, *([] if best is None else [places[best]])]
        taken += [] if None in original else [np.array(original)]
        for cluster in named if pure else named[:_MOST_RINGS]:
            members = places[history.clusters == cluster]
            taken.append(_name(axes, cluster, members if pure else _ring(axes, members), taken))
        if best is not None:
            axes.plot(*places[best], **canvas.BEST, label="best", clip_on=False)
        if None not in original:
            axes.plot(*np.array(original), **canvas.ORIGINAL, label="baseline", clip_on=False)
        if len(harmed):
            axes.plot(*crossed.T, **canvas.HARM, label="breach or failure")
        if named:
            axes.plot([], [], c=canvas.INK, lw=1.4, label="cluster")
        rulers.knob_axis(axes, pair[0], (19 if pair[1].ordered else 15) if narrow else 52)
        rulers.knob_axis(axes, pair[1], 16 if narrow else 24, upright=True)
        canvas.legend(axes, narrow)

    x, y = (fit(dial.knob.name, 60) for dial in pair)
    ends = " to ".join(show_amount(end, fit(history.metric.unit, 20)) for end in (low, high))
    reading = f"Over {x} and {y}, {fit(history.metric.name, 30)} runs from {ends}; yellow is best."
    if low == high:
        reading = f"Over {x} and {y}, {fit(history.metric.name, 30)} is the same wherever measured."
    notes = [
        f"{len(found.tried):,} of {counted(len(history.space), 'configuration')} measured.",
        f"Drift is taken out{'; grey was not measured' if np.isnan(tiles.values).any() else ''}.",
    ]
    if low < high and not any(effect.clear for effect in found.effects):
        notes.append("No knob has a clear effect, so the differences may be noise.")
    if len(found.dials) > 2:
        notes.append("The other knobs are held at their average.")
    if named:
        notes.append(
            "The busiest clusters are numbered."
            if pure
            else "The clusters overlap in this view, so rings show where the busiest are centred."
        )
    notes += history.period()
    taller = 0 if pair[0].ordered else 70
    drawn = canvas.picture(paint, f"Map of the landscape. {reading}", 430 + taller, 460 + taller)
    return Section("landscape", title, reading, drawn, " ".join(notes))


def _tiles(pair: Sequence[Dial], places: Array, clusters: Labels, found: Estimates) -> _Tiles:
    """Give each arm a tile of its own where that can be seen, and otherwise lay a grid."""
    scattered = all(dial.ordered for dial in pair) and not any(dial.stepped for dial in pair)
    if scattered and len(found.dials) == 2 and len(places) <= _MOST_TILES:
        sites, of_arms = np.unique(places, axis=0, return_inverse=True)
        of_arms = of_arms.ravel()
    else:
        fine = int(np.clip((len(places) / 4) ** 0.5, 4, _MOST_COLUMNS))
        sizes = np.array([len(d.values) if len(d.values) <= _MOST_COLUMNS else fine for d in pair])
        of_arms = (places * sizes).astype(np.intp) @ [sizes[1], 1]
        sites = (np.indices(tuple(sizes)).reshape(2, -1).T + 0.5) / sizes
    scores, tiles = found.holding_others(*pair), of_arms[found.tried]
    counts = np.bincount(tiles, minlength=len(sites))
    means = np.bincount(tiles, scores - scores[0], len(sites)) / np.maximum(counts, 1) + scores[0]
    pairs, members = np.unique(np.column_stack([of_arms, clusters]), axis=0, return_counts=True)
    commonest = np.full(len(sites), -1)
    for tile, cluster in pairs[np.argsort(members, kind="stable")]:
        commonest[tile] = cluster
    return _Tiles(sites, of_arms, np.where(counts, found.scale.back(means), np.nan), commonest)


def _fill(axes: Axes, mosaic: Voronoi, values: Array, history: History, narrow: bool) -> None:
    shapes = []
    for site, region in zip(mosaic.points[: len(values)], mosaic.point_region, strict=False):
        corners = mosaic.vertices[mosaic.regions[region]]
        shapes.append(corners[np.argsort(np.arctan2(*(corners - site).T))])
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    rising = history.metric.direction == "maximize"
    # The colours should tell the good tiles apart, and a logarithm blurs the highest.
    log = low > 0 and rulers.needs_log(float(np.nanmedian(values)) if rising else low, high)
    norm = (LogNorm if log else Normalize)(*rulers.padded(low, high, 0))
    colours = colormaps["viridis" if rising else "viridis_r"].with_extremes(bad=canvas.PALE)
    tiles = PolyCollection(shapes, cmap=colours, norm=norm, edgecolors="face", linewidths=0.5)
    tiles.set_array(np.ma.masked_invalid(values))
    axes.add_collection(tiles, autolim=False)
    if narrow:
        bar = axes.figure.colorbar(tiles, ax=axes, location="bottom", aspect=22, pad=0.03)
    else:
        bar = axes.figure.colorbar(tiles, ax=axes, aspect=26, pad=0.015)
    rulers.number_axis(bar.ax.xaxis if narrow else bar.ax.yaxis, 17 if narrow else 24)
    bar.set_label(with_unit(history.metric, 18 if narrow else 26))


def _borders(axes: Axes, mosaic: Voronoi, clusters: Labels) -> None:
    lines = [
        mosaic.vertices[ends]
        for sides, ends in zip(mosaic.ridge_points, mosaic.ridge_vertices, strict=True)
        if sides.max() < len(clusters) and clusters[sides[0]] != clusters[sides[1]]
    ]
    for colour, thickness in (("white", 3.0), (canvas.INK, 1.2)):
        drawn = LineCollection(lines, colors=colour, linewidths=thickness, capstyle="round")
        axes.add_collection(drawn, autolim=False)


def _ring(axes: Axes, members: Array) -> Array:
    """Draw a ring one deviation from the arms' centre, and return points on it."""
    turn = np.linspace(0, 2 * np.pi, 49)
    radii = np.maximum(members.std(axis=0), 0.04)
    outline: Array = members.mean(axis=0) + radii * np.column_stack([np.cos(turn), np.sin(turn)])
    halo = [withStroke(linewidth=3, foreground="white")]
    axes.plot(*outline.T, c=canvas.INK, lw=1.2, path_effects=halo)
    return outline


def _name(axes: Axes, cluster: int, places: Array, taken: Sequence[Array]) -> Array:
    """Number a cluster at the most central of `places` that hides no mark, or else beside one."""
    central = places[np.argsort(np.hypot(*(places - places.mean(axis=0)).T))[:200]]
    spots = np.clip(np.vstack([central, central + np.array([-0.045, 0.04])]), 0.04, 0.96)
    clearance = cdist(spots, [*taken, _FAR[0]]).min(axis=1)
    spot: Array = spots[np.minimum(clearance, 0.08).argmax()]
    badge = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
    axes.text(spot[0], spot[1], str(cluster), ha="center", va="center", bbox=badge, in_layout=False)
    return spot
