"""The paper's results on exact factorisations: separability, uniqueness and rank-three geometry."""
