"""NMF over row blocks: search on a sample with A-HALS, then finish on every row with exact solves."""
