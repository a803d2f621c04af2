# A small swarm for benchmarks/soak.py, which adds the faults. The mission has no goal: it is there for the obstacles.
name: soak
anchors: {a1: [0, 0, 2], a2: [30, 0, 2], a3: [30, 30, 2], a4: [0, 30, 2]}
agents:
  count: 5
  area: [[4, 4, 0], [26, 26, 0]]
  behaviour: random_walk
  confined: true
mission: {map: soak_hall.yaml, start: [15, 15]}
noise: {range: 0.2}
rates: {gyro: 20, cmd_vel: 20, scan: 2}
filter: {particles: 1000}
network: {reach: 32, loss: 10 %, burst: 3, latency: 30 ms, jitter: 10 ms, duplicate: 5 %, corrupt: 1 %}
landmarks: {count: 20}
targets: {count: 1}
