# Six drones find themselves through packet loss, a partition and a restart.
name: demo
duration: 30
anchors: {a1: [-15, -15, 0], a2: [15, -15, 10], a3: [15, 15, 0], a4: [-15, 15, 10]}
agents:
  count: 6
  area: [[-12, -12, 1], [12, 12, 9]]
  confined: true
  start_known_to: {position: 5, attitude: 0.1}
noise: {range: 0.3}
network: {loss: 20 %, latency: 30 ms, jitter: 10 ms}
faults:
  - {at: 8, for: 8, partition: [[r1, r2, r3, a1, a2]]}
  - {at: 18, for: 3, kill: r4}
score: {from: 3}
expect:
  position_rmse: "< 0.5"
  inside_95: "> 85 %"
