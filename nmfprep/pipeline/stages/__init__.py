"""What each stage computes and stores. ``pipeline/sequence.py`` puts them in order."""
