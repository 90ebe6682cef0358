"""Paths and URLs: how files are found, opened and told apart."""
