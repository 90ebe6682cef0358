"""The in-memory interface. It runs the cluster's code, one block after another."""
