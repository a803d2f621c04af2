# Five robots cross a floor that they have no map of. They split at the first wall, and the finder calls the rest.
name: dead_ends
duration: 900
anchors: {a1: [0, 0, 2], a2: [64, 0, 2], a3: [64, 44, 2], a4: [0, 44, 2]}
agents:
  count: 5
  start_known_to: {position: 0.05, attitude: 0.01}
noise: {range: 0.1, velocity: 0.02, gyro: 0.002}
filter: {particles: 1000}
mission: {map: maps/dead_ends.yaml, start: [4, 21], goal: [59, 22]}
expect: {arrived: "== 1", collisions: "== 0"}
