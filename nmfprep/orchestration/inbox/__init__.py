"""A folder that cubes arrive in: what is remembered of each, which are due, and how they are started."""
