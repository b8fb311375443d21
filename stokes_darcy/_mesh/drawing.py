"""A picture of a mesh with its tags."""

from typing import Any

import numpy as np

from .layout import Layout

_SIDE_COLOURS = {
    "fluid": ["#cfe6f7", "#a9d1ef", "#e6f2fb"],
    "porous": ["#f0e2c4", "#d9c08f", "#bfa472", "#f8f1df"],
}
_LINE_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_LINE_COLOURS += ["#882255", "#F0E442", "#332288", "#999933"]  # enough for two boxes in 3D


def exaggeration_for(bounds: Any) -> float:
    """Choose a round factor for the height that makes a thin section about 3 times as wide."""
    ratio = np.ptp(bounds[0]) / np.ptp(bounds[-1])
    if ratio <= 8:
        return 1.0
    decade = 10 ** np.floor(np.log10(ratio / 3))
    return float(decade * max(step for step in (1, 2, 5) if step * decade <= ratio / 2.999))


def stretch(axes: Any, name: str, exaggeration: float) -> None:
    note = "" if exaggeration == 1 else f"\n(vertical exaggeration {exaggeration:g}×)"
    axes.set(aspect=exaggeration, ylabel=name + note)
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))  # map coordinates as they are


def draw(layout: Layout, arrays: dict[str, Any], axes: Any) -> Any:
    import matplotlib.pyplot as plt
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    plane, vertices = layout.dim == 2, arrays["vertices"]
    if axes is None:
        axes = plt.figure(layout="constrained").add_subplot(projection=None if plane else "3d")
    entries: list[tuple[Any, str]] = []  # of the legend
    if plane:
        for index, region in enumerate(layout.regions):
            colours = _SIDE_COLOURS[region.side]
            shade = sum(other.side == region.side for other in layout.regions[:index])
            cells = PolyCollection(
                list(vertices[arrays[f"region_{region.number}"]]),
                facecolor=colours[shade % len(colours)],
                edgecolor="0.6",
                linewidth=min(0.3, 8 / len(arrays["cells"]) ** 0.5),
            )
            axes.add_collection(cells)
            entries.append((cells, f"{region.key} ({region.side})"))

    names = {part.number: str(part.key) for part in layout.boundaries}
    # By label, and by colour where that is fixed: a user's name may be "interface" too.
    facets: dict[tuple[str, str | None], list[np.ndarray]] = {}
    for patch in layout.patches:
        label = " + ".join(names[number] for number in patch.boundaries)
        key = (label, None) if label else ("untagged", "0.55")
        key = ("interface", "black") if patch.side == "interface" else key
        facets.setdefault(key, []).extend(vertices[arrays[f"patch_{patch.tag}"]])
    for index, ((label, fixed), corners) in enumerate(facets.items()):
        colour = fixed or _LINE_COLOURS[index % len(_LINE_COLOURS)]
        if plane:
            width = 2.5 if index < len(_LINE_COLOURS) and fixed != "black" else 1.2
            drawn: Any = LineCollection(corners, color=colour, linewidth=width)
            axes.add_collection(drawn)
        else:
            axes.add_collection3d(drawn := Poly3DCollection(corners, facecolor=colour, alpha=0.3))
        entries.append((drawn, label))

    if plane:
        axes.autoscale_view()
    else:
        axes.set(xlim=layout.bounds[0], ylim=layout.bounds[1], zlim=layout.bounds[2], zlabel="z")
        axes.locator_params(nbins=3)
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    if plane:
        stretch(axes, "y", exaggeration_for(layout.bounds))
    # Matplotlib would leave out a label that begins with _, and read one with $ as a formula.
    place = dict(loc="center left", bbox_to_anchor=(1.02 if plane else 1.2, 0.5), frameon=False)
    legend = axes.legend([drawn for drawn, _ in entries], ["name"] * len(entries), **place)
    for text, (drawn, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
        drawn.set_label(label)
    return axes
