"""The runs that the checkpoint tests interrupt, and that the files in data/ hold a part of.

data/version-1.json has the answer to which commit 672a0ae resumed data/version-1.h5.
"""

import firedrake as fd
from helpers import channel

import stokes_darcy as sd

# Steps resume to the very same run. The reduced model resumes to the same flow.
OPTIONS = dict(t_end=1.0, method="steps", steps=sd.Adaptive(1e-3), probes={"well": (0.5, 0.5)})


def problem(domain, **options):
    return channel(domain, lambda t: 1 + fd.sin(4 * t), **dict(conductivity=0.1) | options)


HIGH_OPTIONS = OPTIONS | dict(method="auto", steps=sd.Adaptive(1e-4), output_times=[0.5, 0.501])


def high_problem(domain):
    """That of versions 2 and 3, saved at the first output time: version 2 within a step."""
    surface = sd.Traction(pressure=lambda x, t: 312.4 + fd.sin(4 * t))
    boundaries = {"fluid_top": surface, "porous_bottom": sd.Head(312.4)}
    return sd.Problem(domain, initial_head=312.4, boundaries=boundaries)
