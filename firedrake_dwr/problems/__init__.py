"""Each kind of problem, which solves and estimates one level for the loop."""
