# Eight drones map landmarks on a bad radio. They are cut in two for a minute, one restarts, and all end with one map.
name: partition
duration: 100
anchors: {a1: [-25, -25, 0], a2: [25, -25, 12], a3: [25, 25, 0], a4: [-25, 25, 12]}
agents:
  count: 8
  area: [[-20, -20, 1], [20, 20, 10]]
  confined: true
noise: {range: 0.3, sighting: 0.2}
filter: {particles: 2000}
network: {loss: 30 %, burst: 4, latency: 50 ms, jitter: 30 ms, duplicate: 10 %}
landmarks: {count: 40, sight: 15, until: 80}
faults:
  - {at: 25, for: 60, partition: [[r1, r2, r3, r4, a1, a2]]}
  - {at: 40, for: 10, kill: r3}
score: {from: 5}
expect:
  time_to_agree: "<= 10"
  observations_missing: "== 0"
  false_flags: "== 0"
