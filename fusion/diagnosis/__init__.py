"""The mathematics that names a faulty input from ranges, motion and the estimate, with no truth."""
