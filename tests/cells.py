"""Run a notebook's cells in this process, which spares a kernel's start and shares its traces."""

import warnings
from pathlib import Path

import nbformat
import numpy as np
from matplotlib import pyplot

FOLDER = Path(__file__).parent.parent / "notebooks"


def run_notebook(name):
    """Returns the names that it defines. It must draw a figure, and raise no warning."""
    names = {"__name__": name}
    pyplot.close("all")
    with warnings.catch_warnings(), np.printoptions():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DeprecationWarning)  # A kernel hides those of libraries.
        warnings.filterwarnings("error", module=name)
        for cell in nbformat.read(FOLDER / f"{name}.ipynb", 4).cells:
            if cell.cell_type == "code":
                exec(compile(cell.source, name, "exec"), names)
        assert pyplot.get_fignums()
        for number in pyplot.get_fignums():
            pyplot.figure(number).canvas.draw()
    pyplot.close("all")
    return names
