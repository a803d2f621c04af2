# The field trial of the DLR paper: four rovers, one of which never moves, with raw timestamps. See docs/methods.md.
name: dlr_field
duration: 1080
motion: free
ground: {tilt: 0.05}
anchors: {a1: [-20, -12, 0.5], a2: [20, -12, 0.5], a3: [0, 23, 0.5]}
agents:
  count: 4
  area: [[-14, -14, 0], [14, 14, 0]]   # within 20 m of the origin
  confined: true
  speed: 0.5
  start_known_to: {position: 1, attitude: 0.1}
  each: {r4: {behaviour: stand}}
noise: {range: 0.3, gyro: 0.0045, velocity: 0.045}
rates: {gyro: 50, cmd_vel: 200, range: 5}
radio: {protocol: timestamps, delay_spread: 1.5 cm}   # calibrated radios
faults:
  - {at: 120, clock_reset: a2}
  - {at: 850, for: 40, shadow: r2, hears: [a1, r4]}
  - {at: 850, for: 40, range_outliers: r2, share: 20 %, up_to: 300}
score: {from: 30}
