"""A made-up experiment: cells with GFP, mCherry and autofluorescence, in three channels."""

import numpy as np
import tifffile
from synthetic import counted, stains

TRUTH = np.array([[1, 0, 0], [0, 0.15, 0.85], [0.48, 0.47, 0.05]])
CELL = np.hypot(*np.indices((64, 64)) - 32.0) < 20
LABELS = 600 * stains((64, 64), 2)


def image(green=0, red=0, medium=40, bead=0, seed=0):
    """A glowing cell in a medium, over an offset."""
    amounts = np.dstack([LABELS * [green, red], np.full(CELL.shape, 300)]) * CELL[..., None]
    light = amounts @ TRUTH + medium * np.array([1, 0.8, 0.3])
    light[3:8, 3:8] += bead * np.array([0.2, 0.1, 0.7])
    return counted(light, seed) + 100


def write_experiment(folder):
    """Two samples of each kind, each a folder of channels. The second has twice the labels."""
    for kind, (green, red) in {"unlabelled": (0, 0), "mCherry": (0, 1), "both": (1, 1)}.items():
        for number in (1, 2):
            (sample := folder / kind / f"cell {number}").mkdir(parents=True)
            cube = image(green * number, red * number, seed=number + 2 * green + 4 * red)
            for band in range(3):
                tifffile.imwrite(sample / f"w{band + 1}.tif", cube[..., band].astype(np.uint16))
    return folder
