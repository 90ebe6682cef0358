"""One reader or writer per file format, and the cleaning that every input goes through."""
