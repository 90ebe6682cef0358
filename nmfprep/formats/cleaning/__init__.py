"""From stored values to the nonnegative matrix that is factorised."""
