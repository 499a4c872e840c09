"""Where a refined mesh's nodes lie: on the user's cells, or on the curves that they stand for."""
