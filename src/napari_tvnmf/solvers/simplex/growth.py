"""Starts for a cone with one ray more or one fewer."""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE, Points, squared_lengths, unit

_SPARE_RAYS = 4


def extremes(points: Points, cone: Cone, count: int) -> Cone:
    """Successive projections (Araújo et al., 2001): add the point that is surely the farthest."""
    rises, rays = points.values - cone.apex, list(cone.rays)
    squares, spanned = squared_lengths(rises), np.empty((0, points.n_directions))
    for index in range(count):
        if index == len(rays):
            rays.append(rises[np.argmax(np.sqrt(np.maximum(squares, 0)) - points.reach)])
        spanned = np.vstack([spanned, unit(rays[index] - spanned @ rays[index] @ spanned)])
        squares -= np.square(rises @ spanned[-1])
    return cone.with_rays(np.array(rays))


def additions(points: Points, cone: Cone, variation: float) -> list[Cone]:
    """Cones with a ray through the worst-fitted points, or with one ray split in two."""
    rises = points.values - cone.apex
    if not len(cone):
        return [cone.with_rays(points.mean[None] - cone.apex)]
    parts = cone.parts(points.values)
    rest = cone.residuals(points.values, parts)
    surely = np.sqrt(squared_lengths(rest)) - points.reach
    # A dark material misfits little, but by much of its own signal.
    sizes = np.sqrt(squared_lengths(rises))
    relative = surely / (sizes + points.weight @ sizes / SURE**2 + 1e-300)
    added = [rises[index] for index in dict.fromkeys([surely.argmax(), relative.argmax()])]

    # Materials vary in proportion to their brightness, which must not hide a faint one.
    scatter = points.noise + SURE**2 * variation * sizes**2 / (points.weight @ sizes**2 + 1e-300)
    weights = points.weight / scatter
    shares = parts / (parts.sum(axis=1, keepdims=True) + 1e-300)
    # A material that has no ray passes for a mixture, and one that varies does not.
    mixed = weights * ((1 - squared_lengths(shares)) ** 2 + 1e-6)
    along = rest @ np.linalg.eigh(rest.T * mixed @ rest).eigenvectors[:, -1]
    margins = SURE * np.sqrt(scatter)
    tails = np.maximum([along - margins, -along - margins], 0) ** 3 * mixed
    if (tail := tails[tails.sum(axis=1).argmax()]).any():
        added.append(tail @ rises / tail.sum())
    grown = [cone.with_rays(np.vstack([cone.rays, ray])) for ray in added]
    if cone.n_known == len(cone):
        return grown

    own = weights[:, None] * shares[:, cone.n_known :] ** 2
    worst = int(np.argmax(np.maximum(surely + points.reach / 2, 0) ** 2 @ own))
    along = rest @ np.linalg.eigh(rest.T * own[:, worst] @ rest).eigenvectors[:, -1]
    sides = np.maximum([along, -along], 0) ** 2 * own[:, worst] + 1e-300
    halves = sides @ rises / sides.sum(axis=1, keepdims=True)
    return [*grown, cone.with_rays(np.vstack([cone.without(cone.n_known + worst).rays, halves]))]


def spare_rays(points: Points, cone: Cone) -> list[int]:
    """The free rays whose loss would raise the misfit least, and that is nearest to the others."""
    free = np.arange(cone.n_known, len(cone))
    if not len(free):
        return []
    parts: Array = cone.parts(points.values)[:, free]
    need = (points.weight / points.noise) @ parts**2 / (cone.gains[free] ** 2 + 1e-300)
    return list(
        dict.fromkeys([*free[np.argsort(need)[:_SPARE_RAYS]], free[cone.gains[free].argmax()]])
    )
