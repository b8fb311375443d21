"""Work against precision."""

import pandas as pd
from matplotlib.ticker import LogLocator

from stokes_darcy.experiments.outcome import legend_below, line_style, panels

TITLES = {
    "section_5_2": "section 5.2",
    "travelling_pulse": "travelling pulse",
    "storm_in_si_units": "storm in SI units",
}


def picture(rows):
    best = pd.DataFrame(rows).groupby(["example", "program", "error"], sort=False)["seconds"].min()
    figure, (row,) = panels(1, 3, (10, 3.6))
    for axes, (example, title) in zip(row, TITLES.items(), strict=True):
        for index, program in enumerate(["stokes-darcy", "Irksome", "NGSolve"]):
            seconds = best[example, program].sort_index()
            axes.loglog(seconds.index, seconds, label=program, **line_style(index))
        axes.set(title=title, xlabel="error in time", xlim=(2e-3, 5e-9))
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.margins(y=0.15)
    row[0].set_ylabel("seconds at h = 1/120")
    legend_below(axes)
    return figure
