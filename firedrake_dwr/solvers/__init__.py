"""What users call, and the checks of their keywords."""
