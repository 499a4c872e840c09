"""Problems in time: UFL with ``Dt`` in, UFL without it out."""
