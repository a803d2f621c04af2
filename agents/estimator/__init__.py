"""A user's own estimator, run inside an agent in place of covey's filter."""
