"""Whether the verdicts, the errors and the ranges mean what they say."""

import hard_scenes
import lab_scenes
import numpy as np
import scenes
from harness import print_table
from suite import CHOSEN_WITH, SEEDS, SET_ASIDE, paired_angles

import napari_tvnmf as tvnmf


def verdicts() -> None:
    """With the defaults and the right count, and then with three too many."""
    judged, surplus = [], []
    for entry in CHOSEN_WITH + SET_ASIDE:
        for seed, case in entry.cases():
            if len(case.endmembers):
                result = tvnmf.unmix(case.cube, case.count, seed=seed)
                angles = paired_angles(case, result)
                judged += [(angle, result.verdicts[k] == "solid") for k, angle in angles.items()]
                too_many = tvnmf.unmix(case.cube, case.count + 3, seed=seed)
                surplus.append(too_many.verdicts.count("doubtful") >= 3)
    angles, solid = np.transpose(judged)
    rows = [
        [label, len(hits), f"{np.mean(hits):.0%}", target]
        for label, hits, target in (
            ("Materials over 0.25 rad off, called solid", solid[angles > 0.25], "at most 10 %"),
            ("Materials within 0.05 rad, called solid", solid[angles < 0.05], "at least 80 %"),
            ("Runs with three too many, three doubtful", surplus, "all"),
        )
    ]
    print_table("Verdicts", ["", "Cases", "Share", "Target"], rows)


def errors() -> None:
    shares = []
    for case in (scenes.dc2(seed, 25) for seed in range(9)):
        result = tvnmf.unmix(case.cube, 9, known=case.endmembers)
        within = np.abs(result.abundances - case.abundances) <= 2 * result.abundance_error
        shares.append(within[case.abundances > 0.05].mean())
    low, middle, high = np.quantile(shares, [0, 0.5, 1])
    print(
        f"\nDC2 at 25 dB, fractions within two errors: {middle:.0%} ({low:.0%} to {high:.0%}); "
        "target: 88 to 99 %."
    )


def ranges() -> None:
    drawn = (hard_scenes.precipitates(np.random.default_rng(seed)) for seed in SEEDS)
    shares = []
    for case in (lab_scenes.made("precipitates"), *drawn):
        result = tvnmf.unmix(case.cube, 3)
        order = list(paired_angles(case, result))
        low, high = result.endmember_range[:, order]
        truth = (
            case.endmembers
            * (result.endmembers[order].sum(axis=1) / case.endmembers.sum(axis=1))[:, None]
        )
        shares += list(np.average((low <= truth) & (truth <= high), axis=1, weights=truth))
    print(
        f"Precipitates, signal within the range: {min(shares):.0%} to {max(shares):.0%}; "
        "target: 80 %."
    )


def main() -> None:
    verdicts()
    errors()
    ranges()
