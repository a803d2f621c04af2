# The simulation of the DLR paper: 25 agents on random walks, with poor ranges. See docs/methods.md.
name: dlr_swarm
duration: 300
motion: free
anchors: {a1: [-40, -40, 0], a2: [40, -40, 25], a3: [40, 40, 0], a4: [-40, 40, 25]}
agents:
  count: 25
  area: [[-35, -35, 2], [35, 35, 23]]
  speed: 1.0
  start_known_to: {position: 10, attitude: 0.1}
noise: {range: 4.0, gyro: 0.0045, velocity: 0.045}
filter: {particles: 5000, rate: 5}
score: {from: 50}
