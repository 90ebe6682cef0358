"""The stages, as plain functions from store to store, and the order in which they run."""
