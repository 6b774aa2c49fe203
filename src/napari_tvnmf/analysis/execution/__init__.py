"""Working through a cube of any size.

`blocks` streams it through a function on the `workers`. `tiles` solves it in overlapping parts
where the whole would exceed the `memory_budget`.
"""
