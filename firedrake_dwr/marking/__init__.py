"""From a level's indicators to the next mesh."""
