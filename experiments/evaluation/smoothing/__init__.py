"""What a result's recordings show with hindsight: the smoothed tracks, and the noise and offsets of the sensors."""
