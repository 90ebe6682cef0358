"""How nmfprep is deployed. ``python -m deploy.stack`` brings all of it up on this machine."""
