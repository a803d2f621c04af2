# Twenty forklifts map the tags on the racks. After a minute one's camera works loose, and the fleet names it.
name: warehouse
duration: 120
motion: planar
anchors: {a1: [0, 0, 6], a2: [50, 0, 6], a3: [50, 30, 6], a4: [0, 30, 6]}
agents:
  count: 20
  area: [[2, 2, 0], [48, 28, 4]]
  confined: true
noise: {range: 0.2, sighting: 0.2}
filter: {particles: 1000}
landmarks: {count: 40, sight: 15, until: 110}
targets: {count: 2, speed: 0.5}
faults:
  - {at: 60, lie: r7, offset: [5, 0, 0]}
score: {from: 5}
expect:
  worlds_agree: "== 1"
  landmark_rmse: "< 0.1"
  time_to_flag: "<= 10"
  false_flags: "== 0"
  bytes_per_second_most: "<= 2000"
