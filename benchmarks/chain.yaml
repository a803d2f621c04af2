# Eleven robots stand in a line, and each hears only the next: ten hops. The anchors are out of the bus's reach.
name: chain
duration: 100
motion: planar
anchors: {a1: [0, -40, 3], a2: [100, -40, 3], a3: [100, 40, 3], a4: [0, 40, 3]}
agents:
  count: 11
  area: [[0, -8, 0], [100, 8, 3]]
  behaviour: stand
  start_known_to: {position: 1, attitude: 0.03}
  each:
    r1: {start: [0, 0, 0]}
    r2: {start: [10, 0, 0]}
    r3: {start: [20, 0, 0]}
    r4: {start: [30, 0, 0]}
    r5: {start: [40, 0, 0]}
    r6: {start: [50, 0, 0]}
    r7: {start: [60, 0, 0]}
    r8: {start: [70, 0, 0]}
    r9: {start: [80, 0, 0]}
    r10: {start: [90, 0, 0]}
    r11: {start: [100, 0, 0]}
noise: {range: 0.2}
filter: {particles: 500}
network: {reach: 12, loss: 30 %, burst: 4, latency: 50 ms, jitter: 30 ms, duplicate: 10 %}
landmarks: {count: 40, sight: 15, until: 85}
faults:
  - {at: 25, for: 60, partition: [[r1, r2, r3]]}
  - {at: 40, for: 10, kill: r8}
