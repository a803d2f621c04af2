format: 1
name: scenario
seed: 1
duration: 8.0
motion: planar
noise: {range: 0.1, bearing: 0.03, sighting: 0.05, scan: 0.02, gyro: 0.0045, velocity: 0.045}
filter: {method: dpf, particles: 200, rate: 2.0}
network: {loss: 0.0, burst: 1.0, latency: 0.02, jitter: 0.0, duplicate: 0.0, corrupt: 0.0, bandwidth: null, reach: null}
world: null
mapping: {submap: 2.0}
landmarks: {confused: 0.0, count: 3, sight: 15.0, until: null}
faults:
- at: 1.0
  for: 1.0
  partition:
  - [r1]
score: {from: 0.0}
expect:
  position_rmse: "< 5"
anchors:
  a1: [0.0, 0.0, 2.0]
  a2: [9.0, 0.0, 2.0]
  a3: [4.0, 8.0, 2.0]
agents:
  count: 2
  area:
  - [2.0, 2.0, 0.0]
  - [6.0, 6.0, 0.0]
  confined: false
  speed: 1.0
  behaviour: random_walk
  options: {}
  start_known_to: {position: 1.0, attitude: 0.1}
  each:
    r1:
      behaviour: null
      start: null
      heading: null
      speed: null
      waypoints:
      - [5.0, 5.0, 0.0]
      options: {}
      antenna: [0.1, 0.0, 0.2]
      noise: null
      errors: null
errors:
  range_scale: 0.0
  range_offset: 0.0
  speed_scale: 0.0
  gyro_bias: [0.0, 0.0, 0.0]
  slip: 0.0
  blocked: 0.0
  blocked_bias: 1.0
rates: {gyro: 5.0, cmd_vel: 5.0, range: 2.0, sighting: 2.0, scan: 5.0}
radio: {reach: null, protocol: timestamps, delay_spread: 0.0}
devices: {imu: xsens, lidar: ld06}
physics: kinematic
ground: null
targets: {count: 1, speed: 0.5, sight: null}
mission: null
