# Eight rovers are set down in a cave with no anchors and no known starts. They find each other, and drive on in formation.
name: lava_tube
duration: 120
motion: planar
agents:
  count: 8
  area: [[0, 0, 0], [16, 8, 0]]
  start_known_to: null
  speed: 0.6
  behaviour: formation
  options: {columns: 2, spacing: 2}
  each:
    r1: {start: [1, 2, 0]}
    r2: {start: [14, 6, 0]}
    r3: {start: [5, 1, 0]}
    r4: {start: [10, 7, 0]}
    r5: {start: [9, 2, 0]}
    r6: {start: [2, 6, 0]}
    r7: {start: [13, 1, 0]}
    r8: {start: [6, 5, 0]}
noise: {range: 0.1, velocity: 0.02, gyro: 0.005}
errors: {gyro_bias: [0, 0, 0.1 deg/s], speed_scale: -3 %}
network: {loss: 10 %, latency: 20 ms}
score: {from: 70}
expect:
  time_to_common_frame: "< 20"
  frames: "== 1"
  formation_max: "< 0.3"
  collisions: "== 0"
