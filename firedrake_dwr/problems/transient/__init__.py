"""Problems in time: each level is a sweep forwards and one backwards."""
