"""The paper, for PETSc's ``-citations`` list."""

from firedrake import PETSc

PAPER = """@misc{Qin2022,
  author        = {Qin, Yi and Wang, Yang and Li, Yi and Li, Jian},
  title         = {Analysis of a New Adaptive Time Filter Algorithm for the Unsteady
                   {Stokes/Darcy} Model},
  year          = {2022},
  eprint        = {2204.13881},
  archivePrefix = {arXiv},
}
"""


def register() -> None:
    PETSc.Sys.registerCitation(PAPER)
