"""An agent's part in finding one frame with its neighbours. `fusion/frames/` has the mathematics."""
