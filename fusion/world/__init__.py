"""The mathematics of the shared world model. What is believed is a pure function of the updates that are held."""
