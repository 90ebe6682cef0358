"""What is made of a factorisation, and what is chosen before one: metrics, rank, ε, refinement, geometry."""
