"""Row blocks, the sample, budgets, errors, and what kernels are built with."""
