"""The progress monitor, and callbacks that write each level to disk."""
