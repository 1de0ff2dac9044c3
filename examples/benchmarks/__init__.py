"""Time and memory of EP, beside other methods and on large slices."""
