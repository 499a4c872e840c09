"""Tables, the progress monitor, export, and callbacks that write each level to disk."""
