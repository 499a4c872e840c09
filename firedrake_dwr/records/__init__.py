"""The frozen numbers of a run, with their tables and files."""
