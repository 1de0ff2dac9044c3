"""EP itself: the model, its start, one step, the stopping test, the driver, and the defaults."""
