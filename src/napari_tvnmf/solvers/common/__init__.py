"""What the solvers share: threads, kernels, layouts, operators and results."""
