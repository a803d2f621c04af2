"""The errors that last: biased and blocked links, slipping wheels, and noise that is not as it was stated."""
