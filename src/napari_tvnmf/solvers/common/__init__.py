"""What the solvers share: threads and kernels, array layouts, operators and result types."""
