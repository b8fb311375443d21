"""Run the README's examples and a lake under a record, so that Firedrake compiles their kernels.

Firedrake keeps each kernel on disk, and most problems share these. So a user's first solve is
then nearly as fast as the second.
"""

import os
import re
import tempfile
from pathlib import Path

import stokes_darcy as sd
from stokes_darcy.experiments import examples

readme = (Path(__file__).resolve().parents[1] / "README.md").read_text()
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    for example in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(example, {})
    stage = sd.Series([0, 3600, 7200], [0, 0.5, 0.2])
    sd.solve(examples.storm_in_si_units(8, stage=stage), 7200, progress=False)
