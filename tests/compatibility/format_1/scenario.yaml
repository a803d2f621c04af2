format: 1
duration: 8 s
motion: planar
anchors: {a1: [0, 0, 2], a2: [9, 0, 2], a3: [4, 8, 2]}
agents: {count: 2, area: [[2, 2, 0], [6, 6, 0]], each: {r1: {waypoints: [[5, 5, 0]], antenna: [0.1, 0, 0.2]}}}
rates: {gyro: 5, cmd_vel: 5, range: 2}
radio: {protocol: timestamps}
filter: {particles: 200, rate: 2}
landmarks: {count: 3}
noise: {range: 0.1, sighting: 0.05}
targets: {count: 1}
mapping: {submap: 2}
network: {latency: 20 ms}
faults: [{at: 1, for: 1, partition: [[r1]]}]
expect: {position_rmse: "< 5"}
