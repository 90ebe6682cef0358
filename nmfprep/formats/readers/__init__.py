"""One module for each format or product."""
