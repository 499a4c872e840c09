"""What every kind of mesh shares: reference cells, cells as arrays, labels and exchanges."""
