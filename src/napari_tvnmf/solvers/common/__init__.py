"""What the solvers share: threads, kernels and their lanes, layouts, operators and results."""
