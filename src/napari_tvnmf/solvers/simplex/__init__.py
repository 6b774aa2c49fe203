"""Fitting a simplex, whose vertices are the endmembers, to a `point_cloud` of pixels.

`projection` finds each point's nearest mixture, for all of these:

1. `restarts` searches for the `pure_pixels` with the least `cost`, in `trials` that start from
   `extremes` and `kmeans`; it would overlook `rare_points`, which are found apart
2. `minimum_volume` grows the simplex if those leave many points outside
3. `feasible_range` finds how far apart the vertices could lie and stay non-negative
4. `replication` tests each vertex on held-out pixels
"""
