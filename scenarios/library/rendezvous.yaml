# Two groups of three start far apart with no anchors and no common frame. Each maps its side; they meet, and merge.
name: rendezvous
duration: 150
motion: planar
agents:
  count: 6
  area: [[0, 0, 0], [120, 30, 2]]
  start_known_to: null
  confined: true
  each:
    r1: {start: [4, 8, 0], heading: 0 deg}
    r2: {start: [6, 15, 0], heading: 0 deg}
    r3: {start: [4, 22, 0], heading: 0 deg}
    r4: {start: [116, 8, 0], heading: 180 deg}
    r5: {start: [114, 15, 0], heading: 180 deg}
    r6: {start: [116, 22, 0], heading: 180 deg}
noise: {sighting: 0.1}
network: {loss: 20 %, latency: 30 ms}
landmarks: {count: 60, sight: 12, confused: 5 %}
mapping: {submap: 20}
faults:
  - {at: 0, for: 50, partition: [[r1, r2, r3]]}
expect:
  frames: "== 1"
  landmark_rmse: "< 0.15"
  maps_differ: "< 1 cm"
