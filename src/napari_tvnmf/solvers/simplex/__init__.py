"""Fitting a `cone`, whose rays are the endmembers, to sampled `points`. A simplex is a closed one.

1. `growth` proposes rays to add or remove
2. `pure_pixels` moves each ray to the mean of its purest points
3. `minimum_volume` widens the cone if those leave many points outside
4. `feasible_range` finds how far apart the rays could lie and stay non-negative
5. `replication` tests each ray on held-out pixels
"""
