# Three robots work the aisles of a store, with what real sensors get wrong. Racks delay the ranges that cross them.
# One anchor is bumped, and another's radio freezes for a while.
name: racks
duration: 150
anchors:
  {a1: [1, 1, 2], a2: [15, 0.5, 2], a3: [29, 1, 2], a4: [29, 12.5, 2], a5: [29, 19, 2], a6: [15, 19.5, 2], a7: [1, 19, 2], a8: [1, 7.5, 2]}
mission: {map: maps/racks.yaml, start: [2, 10]}
agents:
  count: 3
  speed: 0.6
  start_known_to: {position: 0.2, attitude: 0.05}
  each:
    r1: {start: [2.5, 2, 0], heading: 0, waypoints: [[27.5, 2, 0], [27.5, 6.5, 0], [2.5, 6.5, 0], [2.5, 2, 0], [27.5, 2, 0]]}
    r2: {start: [27.5, 18, 0], heading: 180 deg, waypoints: [[2.5, 18, 0], [2.5, 13.7, 0], [27.5, 13.7, 0], [27.5, 18, 0], [2.5, 18, 0]]}
    r3: {start: [2.5, 8.3, 0], heading: 0, waypoints: [[27.5, 8.3, 0], [27.5, 11.9, 0], [2.5, 11.9, 0], [2.5, 8.3, 0], [27.5, 8.3, 0]]}
noise: {range: 0.1, velocity: 0.02, gyro: 0.005}
filter: {particles: 2000}
radio: {walls: 0.5}
errors: {survey: 0.05, link_bias: 0.05, slip: 5 %, gyro_drift: 0.0002, range_latency: 20 ms}
faults:
  - {at: 60, carry: a2, by: [0, 1, 0]}
  - {at: 100, for: 20, freeze: a6}
score: {from: 10}
expect: {position_rmse: "< 0.4", collisions: "== 0"}
